import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.damage import padded_corners, wrapped
from bids_fil.io.read import read_scan
from bids_fil.io.repair import repair_intensities
from bids_fil.tissue.classes import BRAIN, OUTSIDE
from tests.numerics import centred, positions
from tests.phantom import T1W, T2W, tissue_at

GRID = centred((48, 60, 56), 4.0)
CLASSES = tissue_at(positions(GRID))


def head(contrast=T1W, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.04, GRID.shape)
    return np.rint(1000 * np.abs(contrast[CLASSES] + noise))


def repaired(data):
    scan = repair_intensities(read_scan(nib.Nifti1Image(np.asarray(data, np.float32), GRID.affine)))
    return scan.volume.data, " ".join(scan.warnings)


@given(st.integers(-32768, -1) | st.integers(4095, 32767))
def test_padding_becomes_background(value):
    padded = padded_corners(nib.Nifti1Image(head(), GRID.affine), value).get_fdata()
    data, warning = repaired(padded)
    assert_array_equal(data, np.where(padded == value, 0, padded))
    assert f"the value {value} is padding" in warning


@pytest.mark.parametrize("slope", [1, 0.37])
@pytest.mark.parametrize("padded", [False, True])
def test_values_that_wrapped_around_are_restored(slope, padded):
    stored = wrapped(nib.Nifti1Image(head(), GRID.affine))
    true = stored.get_fdata() % 65536
    data = stored.get_fdata()
    if padded:
        data[:, :5, :5], true[:, :5, :5] = -32768, 0
    data, warning = repaired(slope * data)
    assert_allclose(data, slope * true, rtol=0.01)
    assert "overflowed" in warning
    assert ("padding" in warning) == padded


INTACT = {
    "as it is": lambda data: data,
    "stripped": lambda data: data * np.isin(CLASSES, BRAIN),
    "stripped, with an offset": lambda data: (data + 3000) * np.isin(CLASSES, BRAIN),
    "z-scores": lambda data: (data - data.mean()) / data.std(),
    "signed, as UNIT1 can be": lambda data: data / data.max() - 0.5,
    "clipped": lambda data: np.minimum(data, 700),
    "with ringing": lambda data: data - 30 * np.isin(CLASSES, OUTSIDE),
}


@pytest.mark.parametrize("kind", INTACT)
@pytest.mark.parametrize("contrast", [T1W, T2W], ids=["T1w", "T2w"])
def test_intact_scans_are_left_alone(kind, contrast):
    intact = INTACT[kind](head(contrast)).astype(np.float32)
    data, warning = repaired(intact)
    assert_array_equal(data, intact)
    assert warning == ""
