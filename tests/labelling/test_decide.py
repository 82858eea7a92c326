import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.labelling import native
from bids_fil.labelling.decide import decide
from bids_fil.labelling.native import likeliest_on_grid
from tests.numerics import centred, dense_from, pose, positions, probabilities_from, smooth_noise, trilinear

WORKING = centred((32, 32, 32)).moved(pose((10, 20, 30)))
RADIUS = np.linalg.norm(positions(WORKING), axis=-1)


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(native, "_CHUNK", 5000)


def nested(*probabilities):
    """Each label takes its probability from the one before it, and the first from the background."""
    levels = np.stack([np.ones(WORKING.shape), *probabilities, np.zeros(WORKING.shape)], axis=-1)
    return probabilities_from(np.pad(-np.diff(levels), [(0, 0)] * 3 + [(0, 3)]), WORKING)


def patchwork(seed, sharpness=3):
    return probabilities_from(
        softmax(sharpness * smooth_noise(WORKING.shape, 4, 2.5, seed), axis=-1), WORKING
    )


@pytest.mark.parametrize("spacing", [1.0, 0.5, (1.0, 1.0, 3.0)])
def test_a_region_that_is_nowhere_likeliest_gets_its_expected_volume(spacing):
    chance, grid = 0.45 * np.exp(-((RADIUS / 6) ** 4)), WORKING.with_spacing(np.broadcast_to(spacing, 3))
    probabilities = nested(chance)
    assert not likeliest_on_grid(grid, probabilities)[0].any()
    labels = decide(grid, probabilities)[0]
    assert labels.sum() * grid.voxel_volume == pytest.approx(chance.sum(), rel=0.1)
    assert np.linalg.norm(positions(grid)[labels == 1], axis=-1).max() < 5.5


def test_an_improbable_label_wins_no_voxel_however_far_it_spreads():
    assert not decide(WORKING, nested(0.05 * (RADIUS < 14)))[0].any()


def test_every_region_wins_its_expected_volume():
    distance = np.linalg.norm(positions(WORKING) - (0.3, 0.2, 0.1), axis=-1)
    outer, inner = expit(3 * (13 - distance)), expit(4 - distance) * (distance < 11)
    volumes = np.bincount(decide(WORKING, nested(outer, inner)).label_ids.ravel())
    assert_allclose(volumes[1:], [(outer - inner).sum(), inner.sum()], rtol=0.01)


def test_sure_labels_with_flat_borders_stay_where_they_are():
    labels = np.broadcast_to(np.repeat([0, 7, 60000, 3, 0], [6, 8, 2, 10, 6]), WORKING.shape)
    found, confidence = decide(WORKING, LabelProbabilities.certain(labels, WORKING))
    assert_array_equal(found, labels)
    assert_array_equal(confidence, 255)


@pytest.mark.parametrize("grid", [WORKING, WORKING.moved(pose(shift=(500, 0, 0)))])
def test_nothing_to_label_is_sure_background(grid):
    labels, confidence = decide(grid, LabelProbabilities.background(WORKING))
    assert_array_equal(labels, 0)
    assert_array_equal(confidence, 255)


@given(st.integers(0, 1000), st.floats(1, 8), st.sampled_from([0.6, 1.0, 1.3]))
def test_confidence_is_the_probability_of_the_chosen_label(seed, sharpness, spacing):
    probabilities, grid = patchwork(seed, sharpness), WORKING.crop([slice(8, 20)] * 3).with_spacing(spacing)
    expected = trilinear(
        dense_from(probabilities.labels, probabilities.probability, 4), WORKING, positions(grid)
    )
    labels, confidence = decide(grid, probabilities)
    assert_allclose(confidence, 255 * np.take_along_axis(expected, labels[..., None], -1)[..., 0], atol=1.01)


@given(st.integers(0, 1000), st.permutations([5, 300, 41]))
def test_the_numbers_of_the_labels_do_not_matter(seed, numbers):
    probabilities, numbers = patchwork(seed), np.array([0, *numbers], np.uint16)
    renamed = LabelProbabilities(numbers[probabilities.labels], probabilities.probability, WORKING)
    assert (decide(WORKING, renamed)[0] == numbers[decide(WORKING, probabilities)[0]]).mean() > 0.9999
