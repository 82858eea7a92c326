import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.labelling import native
from bids_fil.labelling.native import fractions_on_grid, likeliest_on_grid
from tests.numerics import OBLIQUE, centred, dense_from, pose, positions, probabilities_from, trilinear

BOX = (slice(1, 6), slice(2, 9), slice(1, 5))
WORKING = centred((12, 12, 12)).moved(pose((10, 20, 30)))


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(native, "_CHUNK", 60)


def rimmed(data):
    """The working grid has an empty rim."""
    return np.pad(data[1:-1, 1:-1, 1:-1], [(1, 1)] * 3 + [(0, 0)] * (data.ndim - 3))


def test_a_working_grid_of_the_scans_own_voxels_is_pasted_in():
    rng, grid = np.random.default_rng(0), OBLIQUE.crop(BOX)
    labels, fractions = rimmed(rng.integers(900, size=grid.shape)), rimmed(rng.random((*grid.shape, 3), "f4"))
    expected_labels, expected_fractions = np.zeros(OBLIQUE.shape), np.zeros((*OBLIQUE.shape, 3))
    expected_labels[BOX], expected_fractions[BOX] = labels, 255 * fractions

    found, confidence = likeliest_on_grid(OBLIQUE, LabelProbabilities.certain(labels, grid))

    assert_array_equal(found, expected_labels)
    assert_array_equal(confidence, 255)
    assert_allclose(
        np.moveaxis(fractions_on_grid(OBLIQUE, Volume(fractions, grid)), 0, -1), expected_fractions, atol=0.51
    )


def test_small_voxels_interpolate_the_probabilities():
    probabilities = probabilities_from(np.random.default_rng(0).dirichlet([0.3] * 4, WORKING.shape), WORKING)
    grid = WORKING.crop([slice(3, 9)] * 3).with_spacing(0.6)
    expected = trilinear(
        dense_from(probabilities.labels, probabilities.probability, 4), WORKING, positions(grid)
    )
    labels, confidence = likeliest_on_grid(grid, probabilities)
    assert_array_equal(labels, expected.argmax(axis=-1))
    assert_allclose(confidence, 255 * expected.max(axis=-1), atol=1.01)


def test_a_thick_slice_takes_what_fills_most_of_it_not_what_lies_at_its_centre():
    labels = np.broadcast_to(np.tile([7, 2, 7], 4), WORKING.shape)
    thick = WORKING.crop([slice(None), slice(None), slice(1, None, 3)])
    found, confidence = likeliest_on_grid(thick, LabelProbabilities.certain(labels, WORKING))
    fractions = fractions_on_grid(thick, Volume((labels[..., None] == 7).astype(np.float32), WORKING))
    core = (slice(1, -1),) * 3
    assert_array_equal(found[core], 7)
    assert_allclose(confidence[core], 255 * 2 / 3, atol=1)
    assert fractions[0][core].min() > 255 * 0.45
