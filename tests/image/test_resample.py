import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume
from bids_fil.image.resample import (
    blur_present,
    bounding_box,
    grid_points,
    halve,
    resample,
    sample,
    sample_grid,
    scatter_rows,
)
from bids_fil.image.smooth import blur
from tests.numerics import OBLIQUE, centred, inside, points_around, positions, trilinear

POINTS = points_around(OBLIQUE, 2000)


def noise(*channels):
    return np.random.default_rng(0).random(OBLIQUE.shape + channels, np.float32)


def test_grid_points_are_in_c_order():
    expected, some = positions(OBLIQUE).reshape(-1, 3), np.array([503, 0, 77])
    assert_allclose(grid_points(OBLIQUE), expected, atol=1e-5)
    assert_allclose(grid_points(OBLIQUE, some), expected[some], atol=1e-5)
    assert_allclose(grid_points(OBLIQUE, slice(77, 503)), expected[77:503], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
@pytest.mark.parametrize("channels", [1, 4, 7, 12])
def test_channels_match_scipy_and_repeat_their_edge(channels, dtype):
    data = (255 * noise(channels)).astype(dtype)
    assert_allclose(sample(Volume(data, OBLIQUE), POINTS), trilinear(data, OBLIQUE, POINTS), atol=2e-3)


def test_a_scalar_volume_is_nan_outside_its_voxels():
    expected = np.where(inside(OBLIQUE, POINTS), trilinear(noise(1), OBLIQUE, POINTS)[:, 0], np.nan)
    assert_allclose(sample(Volume(noise(), OBLIQUE), POINTS), expected, atol=1e-5)


def test_missing_voxels_are_left_out_until_they_are_the_majority():
    present = noise(2)[..., 1] > 0.4
    total, weight = trilinear(np.stack([noise() * present, present], -1), OBLIQUE, POINTS).T
    expected = np.where(inside(OBLIQUE, POINTS) & (weight >= 0.5), total / np.maximum(weight, 0.5), np.nan)
    assert_allclose(sample(Volume(np.where(present, noise(), np.nan), OBLIQUE), POINTS), expected, atol=1e-5)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e30])
def test_wild_points_read_nothing_beyond_the_array(wild):
    points = np.array([[wild, 0, 0], [wild, wild, -wild]], np.float32)
    assert np.isnan(sample(Volume(noise(), OBLIQUE), points)).all()
    assert_allclose(sample(Volume(np.full((*OBLIQUE.shape, 4), 7, np.float32), OBLIQUE), points), 7)


def test_resampling_to_reversed_axes_only_reorders_voxels():
    box = (slice(None, None, -1), slice(None), slice(None, None, -1))
    assert_allclose(resample(Volume(noise(), OBLIQUE), OBLIQUE.crop(box)).data, noise()[box], atol=1e-5)


def test_resampling_blurs_only_along_the_axes_that_get_coarser():
    grid = centred((31, 8, 4))
    x, y, _ = np.indices(grid.shape) % 2
    coarse = grid.crop([slice(4, 28, 4), slice(None), slice(None)])
    assert_allclose(resample(Volume(x + 10.0 * y, grid), coarse).data, 0.5 + 10 * y[:6], atol=0.02)


def test_blurring_leaves_missing_data_out():
    data = np.full((12, 6, 6), 3, np.float32)
    data[6:] = data[2, 3, 3] = np.nan
    blurred = blur_present(data, 1.0)
    assert_allclose(blurred[:6], 3, rtol=1e-5)
    assert np.isnan(blurred[6:]).all()
    assert_array_equal(blur_present(noise(), 1.0), blur(noise(), 1.0))


def test_halving_averages_blocks_and_their_positions():
    def blocks(data):
        return data[:6, :8].reshape(3, 2, 4, 2, 4, 2, -1).mean(axis=(1, 3, 5))

    half = halve(Volume(noise(5), OBLIQUE))
    assert_allclose(half.data, blocks(noise(5)), atol=1e-5)
    assert_allclose(positions(half.grid), blocks(positions(OBLIQUE)), atol=1e-9)


@given(st.lists(st.tuples(*(st.integers(0, n - 1) for n in (4, 6, 9))), min_size=1), st.integers(0, 3))
def test_bounding_box_is_tight_and_stays_in_the_array(voxels, margin):
    mask = np.zeros((4, 6, 9), bool)
    mask[tuple(np.transpose(voxels))] = True
    low = np.maximum(np.min(voxels, axis=0) - margin, 0)
    high = np.minimum(np.max(voxels, axis=0) + margin + 1, mask.shape)
    assert bounding_box(mask, margin) == tuple(map(slice, low, high))


def test_a_single_plane_is_refused_since_the_kernels_would_read_beyond_it():
    with pytest.raises(ValueError, match="cannot interpolate"):
        sample(Volume(np.zeros((3, 1, 3)), centred((3, 1, 3))), POINTS)


@pytest.mark.parametrize("channels", [3, 4])
def test_a_grid_of_several_runs_is_sampled_as_scipy_does(channels):
    grid = OBLIQUE.with_spacing(OBLIQUE.spacing / 6)
    assert grid.size > 1 << 16
    expected = trilinear(noise(channels), OBLIQUE, positions(grid))
    assert_allclose(sample_grid(Volume(noise(channels), OBLIQUE), grid).data, expected, atol=1e-4)


@pytest.mark.parametrize("row", [(), (3,), (8,)])
def test_rows_are_scattered_as_numpy_does(row):
    rng = np.random.default_rng(0)
    indices, rows = rng.permutation(100_000)[:70_000], rng.integers(256, size=(70_000, *row), dtype=np.uint8)
    found, expected = np.ones((2, 100_000, *row), np.uint8)
    scatter_rows(found, indices, np.asfortranarray(rows))
    expected[indices] = rows
    assert_array_equal(found, expected)
