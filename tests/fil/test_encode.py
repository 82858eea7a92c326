import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.special import softmax

from bids_fil.fil import encode as module
from bids_fil.fil.encode import encode
from bids_fil.fil.layout import FRACTION_UNIT, JACOBIAN_UNIT
from tests.patch_models import boxes, prior_means, random_layout, random_model, random_tissue, read_bases


def posterior_gradient(encoder, tissue, latents):
    """Return the gradient of every patch's log posterior, given its neighbours, as one vector."""
    own = [rows[:, :rank] for rows, rank in zip(latents, encoder.ranks, strict=True)]
    bases, means, parts = read_bases(encoder.tissue, encoder), prior_means(encoder, own), []
    for box, (classes, basis), zs, z0s in zip(boxes(encoder.layout), bases, own, means, strict=True):
        for volume, z, z0 in zip([tissue, tissue[::-1]], zs, z0s, strict=False):
            voxels = volume[box].reshape(-1, tissue.shape[-1]).T
            f, jacobian = voxels[classes] / FRACTION_UNIT, voxels[-1].mean() / JACOBIAN_UNIT
            residual = f - f.sum(axis=0) * softmax(np.tensordot([*z, 1], basis, 1), axis=0)
            parts.append(jacobian * np.tensordot(basis[:-1], residual) + z0 - z)
    return np.concatenate(parts)


@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize("mirrored", [False, True])
def test_encoding_converges_on_the_posterior_mode(size, mirrored, monkeypatch):
    encoder = random_model(random_layout(size, mirrored)).encoder
    tissue = random_tissue(encoder.layout.shape)
    usual = encode(encoder, tissue)
    monkeypatch.setattr(module, "SWEEPS", 60)
    converged = encode(encoder, tissue)
    assert converged.shape == (len(encoder.layout), 1 + mirrored, encoder.width)
    assert np.abs(posterior_gradient(encoder, tissue, converged)).max() < 1e-3
    assert np.linalg.norm(usual - converged) < 0.2 * np.linalg.norm(converged)


def test_a_mirror_image_swaps_the_latents_of_the_two_sides():
    encoder = random_model(random_layout(4, True)).encoder
    tissue = random_tissue(encoder.layout.shape)
    assert_array_equal(encode(encoder, tissue[::-1]), encode(encoder, tissue)[:, ::-1])


def test_shifting_the_patches_is_shifting_the_head_the_other_way():
    encoder = random_model(random_layout(4, True)).encoder
    tissue, shifts = random_tissue(encoder.layout.shape), np.array([(1, -1, 0), (-1, 0, 1)])
    padded = np.pad(tissue, [(1, 1)] * 3 + [(0, 0)], "edge")
    alone = [encode(encoder, np.roll(padded, -shift, (0, 1, 2))[1:-1, 1:-1, 1:-1].copy()) for shift in shifts]
    assert_array_equal(encode(encoder, tissue, shifts), np.hstack(alone))


def test_without_data_the_latents_stay_at_their_prior():
    encoder = random_model(random_layout(4, True)).encoder
    tissue = random_tissue(encoder.layout.shape)
    tissue[..., :-1] = 0
    assert_array_equal(encode(encoder, tissue), 0)
