import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from bids_fil.fil.decode import decode, reconstruct
from bids_fil.image.probabilities import CANDIDATES
from tests.numerics import assert_likeliest, centred
from tests.patch_models import MIRROR, TISSUES, boxes, random_layout, random_model, read_bases

pytestmark = pytest.mark.parametrize(
    ("size", "mirrored", "most_latents"), [(4, True, 3), (3, True, 3), (2, False, 3), (4, True, 0)]
)


@pytest.fixture
def model(size, mirrored, most_latents):
    return random_model(random_layout(size, mirrored), most_latents)


@pytest.fixture
def latents(model, mirrored):
    return np.random.default_rng(0).standard_normal(
        model.encoder.zero_latents(1 + mirrored).shape, np.float32
    )


def paint(volume, bases, encoder, latents, mirror):
    """Write softmax(Wz + mean) into each patch's box; the second side's into the mirror image."""
    layout = encoder.layout
    for box, (classes, basis), sides in zip(boxes(layout), read_bases(bases, encoder), latents, strict=True):
        for view, label_ids, z in zip(
            [volume, volume[::-1]], [classes, mirror[classes]], sides, strict=False
        ):
            probabilities = softmax(np.tensordot([*z[: len(basis) - 1], 1], basis, 1), axis=0)
            view[box] = 0
            view[box][..., label_ids] = probabilities.T.reshape(*[layout.size] * 3, -1)


def test_reconstruction_replaces_the_classes_within_patches_and_nothing_else(model, latents):
    tissue = np.full((*model.encoder.layout.shape, TISSUES + 1), 7, np.float32)
    expected = tissue.copy()
    paint(expected[..., :-1], model.encoder.tissue, model.encoder, latents, np.arange(TISSUES))
    reconstruct(model.encoder, latents, tissue)
    assert_allclose(tissue, expected, atol=1e-4)


def test_decoding_keeps_the_likeliest_labels_and_is_background_between_patches(model, latents):
    shape = model.encoder.layout.shape
    expected = np.zeros((*shape, len(MIRROR)))
    expected[..., 0] = 1
    paint(expected, model.labels, model.encoder, latents, MIRROR)

    found = decode(model, latents, MIRROR, centred(shape))

    assert_likeliest(found.labels, found.probability, expected, 0.003)


SHIFTS = np.array([(1, -1, 0), (-1, 0, 1)])


def moved(volume, shift, fill):
    padded = np.empty((*np.add(volume.shape[:3], 2), volume.shape[3]))
    padded[:] = fill
    padded[1:-1, 1:-1, 1:-1] = volume
    return np.roll(padded, shift, (0, 1, 2))[1:-1, 1:-1, 1:-1]


def test_labels_of_shifted_patches_are_averaged(model, latents):
    shape, background, parts = model.encoder.layout.shape, np.eye(len(MIRROR))[0], []
    for shift, own in zip(SHIFTS, (latents, -latents), strict=True):
        volume = np.tile(background, (*shape, 1))
        paint(volume, model.labels, model.encoder, own, MIRROR)
        parts.append(moved(volume, shift, background))
    expected = np.mean(parts, axis=0)

    found = decode(model, np.hstack([latents, -latents]), MIRROR, centred(shape), SHIFTS)

    few = (np.concatenate(parts)[..., 1:] > 0).reshape(2, *shape, -1).any(axis=0).sum(axis=-1) <= CANDIDATES
    assert few.mean() > 0.3
    assert_likeliest(found.labels[few], found.probability[few], expected[few], 0.003)
    # Where more labels compete than there are places, one may have lost the part that came first.
    chosen = np.take_along_axis(expected, found.labels[..., :1].astype(int), -1)[..., 0]
    assert (chosen > expected.max(axis=-1) - 0.003).mean() > 0.97


def test_reconstructions_of_shifted_patches_are_averaged_where_there_are_any(model, latents):
    tissue, parts = np.full((*model.encoder.layout.shape, TISSUES + 1), 7, np.float32), []
    for shift, own in zip(SHIFTS, (latents, -latents), strict=True):
        volume = np.full(tissue[..., :-1].shape, np.nan)
        paint(volume, model.encoder.tissue, model.encoder, own, np.arange(TISSUES))
        parts.append(moved(volume, shift, np.nan))
    reconstruct(model.encoder, np.hstack([latents, -latents]), tissue, SHIFTS)
    assert_allclose(tissue[..., :-1], np.ma.masked_invalid(parts).mean(axis=0).filled(7), atol=1e-4)


def test_a_coarser_reconstruction_holds_every_second_voxel(model, latents):
    whole = np.full((*model.encoder.layout.shape, TISSUES + 1), 7, np.float32)
    coarse = whole[::2, ::2, ::2].copy()
    for tissue, step in (whole, 1), (coarse, 2):
        reconstruct(model.encoder, np.hstack([latents, -latents]), tissue, SHIFTS, step)
    assert_allclose(coarse, whole[::2, ::2, ::2])
