from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.fil.borrow import borrowed, cropped, unfolded
from bids_fil.fil.decode import reconstruct
from bids_fil.fil.encode import encode
from bids_fil.fil.layout import Layout
from tests.patch_models import prior_means, random_layout, random_model, random_tissue


@pytest.mark.parametrize("size", [2, 3])
def test_an_unfolded_encoder_reconstructs_what_the_mirrored_one_does(size, monkeypatch):
    monkeypatch.setattr(
        "bids_fil.fil.encode.SWEEPS", 40
    )  # their orders differ, but not what they converge on
    mirrored = random_model(random_layout(size, mirrored=True)).encoder
    tissue, results = random_tissue(mirrored.layout.shape), []
    for encoder in mirrored, unfolded(mirrored):
        results.append(np.zeros(tissue.shape, np.float32))
        reconstruct(encoder, encode(encoder, tissue), results[-1])
    assert len(encoder.layout) == 2 * len(mirrored.layout)
    assert_allclose(*results, atol=1e-3)


@pytest.mark.parametrize("mirrored", [False, True])
def test_cropping_leaves_the_random_field_of_latents_that_are_zero_elsewhere(mirrored):
    whole, rng = random_model(random_layout(2, mirrored)).encoder, np.random.default_rng(0)
    kept = rng.random(len(whole.layout)) < 0.7
    latents = [rng.normal(size=(2, rank)) * keep for rank, keep in zip(whole.ranks, kept, strict=True)]
    expected, order = list(prior_means(whole, latents)), np.flatnonzero(kept)
    for means, n in zip(prior_means(cropped(whole, kept), [latents[n] for n in order]), order, strict=True):
        assert_allclose(means, expected[n], atol=1e-9)


def test_a_small_protocol_takes_the_patches_around_it_and_a_large_one_the_encoder_itself():
    layout = Layout((40, 2, 2), 2, np.arange(20, dtype=np.int16)[:, None] * np.int16([1, 0, 0]), False)
    encoder = random_model(layout).encoder
    assert_array_equal(
        borrowed(encoder, replace(layout, cells=layout.cells[9:10])).layout.cells[:, 0], range(7, 12)
    )
    assert borrowed(encoder, replace(layout, cells=layout.cells[3:15])) is encoder
