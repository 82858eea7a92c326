import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume
from bids_fil.tissue.classes import BRAIN, T
from bids_fil.tissue.intensity import rescale
from tests.numerics import centred, positions
from tests.phantom import T1W, tissue_at

GRID = centred((40, 50, 44), 4.0)
CLASSES = tissue_at(positions(GRID))
HEAD = np.abs(T1W[CLASSES] + 0.02 * np.random.default_rng(0).standard_normal(GRID.shape, np.float32))


def rescaled(data):
    return rescale(Volume(data.astype(np.float32), GRID))


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (4000, 0), (900, -1024)])
def test_the_units_do_not_matter(scale, offset):
    data = rescaled(HEAD * scale + offset).volume.data
    assert_allclose(data, rescaled(HEAD).volume.data, atol=1e-4)
    assert np.median(data[CLASSES == T.WHITE]) == pytest.approx(1, abs=0.1)
    assert np.median(data[CLASSES == T.AIR]) == pytest.approx(0, abs=0.05)


def test_a_few_wild_voxels_do_not_change_the_scale():
    spiky = HEAD.copy()
    spiky[20, 20:25, 20] = 1e9
    data = rescaled(spiky).volume.data
    assert_allclose(data[:20], rescaled(HEAD).volume.data[:20], atol=0.02)
    assert data.max() < 10


@pytest.mark.parametrize("fill", [0, -1, 0.4, np.nan])
def test_what_masking_filled_in_is_blank(fill):
    kept = np.broadcast_to(np.abs(positions(GRID)[..., 0]) < 30, GRID.shape)
    scan = rescaled(np.where(kept, HEAD, fill))
    assert_array_equal(scan.blank, ~kept)
    assert_array_equal(scan.void(), ~kept)
    assert not scan.volume.data[~kept].any()


def test_a_noiseless_tissue_is_not_taken_for_a_fill():
    data = np.where(CLASSES == T.CORTEX, T1W[T.CORTEX], HEAD)
    assert not rescaled(data).blank.any()


def test_scattered_zeros_are_dark_tissue_and_scattered_nan_is_filled():
    data = np.where(np.isin(CLASSES, BRAIN), HEAD, 0)
    data[14, 25, 28], data[25, 25, 30] = 0, np.nan
    scan = rescaled(data)
    assert scan.void()[0, 0, 0]
    assert not scan.void()[14, 25, 28]
    assert scan.volume.data[25, 25, 30] > 0.5


@pytest.mark.parametrize("value", [0, 5, np.nan])
def test_an_empty_scan_is_all_blank(value):
    scan = rescaled(np.full(GRID.shape, value))
    assert scan.blank.all()
    assert_array_equal(scan.volume.data, 0)
