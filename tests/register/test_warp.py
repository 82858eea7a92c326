import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume, transform_points
from bids_fil.register.warp import Warp
from tests.numerics import centred, points_around, pose, positions, smooth_noise, trilinear, warp_from

GRID = centred((22, 18, 20), np.array([1.5, 2.0, 1.75]))
BEFORE, AFTER = pose((3, -4, 2), (1, 0, -1), 1.03), pose((20, 5, -30), (40, -7, 3), (0.9, 1, 1.2))
INNER = points_around(GRID, 500, -3)


@pytest.fixture
def warp():
    return warp_from(GRID, smooth_noise(GRID.shape, 3, 3), BEFORE, AFTER)


def bump(height, width):
    """Push along the first axis, near the origin."""
    profile = height * np.exp(-0.5 * (positions(GRID) ** 2).sum(axis=-1) / width**2)
    return warp_from(GRID, profile[..., None] * [1, 0, 0])


def test_a_warp_is_its_field_between_two_affines(warp):
    points = points_around(GRID, 5000)
    middle = transform_points(BEFORE, points)
    expected = transform_points(AFTER, middle + trilinear(warp.displacement.data[..., :3], GRID, middle))
    assert_allclose(warp(points), expected, atol=1e-4)


def test_a_warp_from_an_affine_is_that_affine():
    assert_allclose(Warp.from_affine(AFTER, GRID)(INNER), transform_points(AFTER, INNER), atol=1e-4)


def test_a_finer_grid_holds_the_same_map(warp):
    finer = warp.on_grid(GRID.with_spacing(1.0))
    assert finer.displacement.data.shape[:3] == GRID.with_spacing(1.0).shape
    assert_allclose(finer(INNER), warp(INNER), atol=0.1)


def test_absorbing_the_affine_part_keeps_the_map(warp):
    weights = Volume(np.ones(GRID.shape, np.float32), GRID)
    absorbed = warp.with_affine_absorbed(weights)
    assert_allclose(absorbed(INNER), warp(INNER), atol=1e-3)


def test_the_affine_part_is_measured_where_the_weights_are():
    x = positions(GRID)
    shifts, left = transform_points(BEFORE, x) - x, x[..., 0] < 0
    shifts[~left] += 3
    absorbed = warp_from(GRID, shifts, after=AFTER).with_affine_absorbed(Volume(left * 1.0, GRID))
    assert_allclose(absorbed.after, AFTER @ BEFORE, atol=1e-4)
    assert_allclose(absorbed.displacement.data[left], 0, atol=1e-4)


def test_the_jacobian_matches_numpy(warp):
    slopes = np.stack(np.gradient(warp.displacement.data[..., :3], *GRID.spacing, axis=(0, 1, 2)), axis=-1)
    assert_allclose(warp.jacobian().data, np.linalg.det(np.eye(3) + slopes), atol=1e-5)


def test_unfolding_leaves_a_sound_warp_alone(warp):
    assert_array_equal(warp.unfolded().displacement.data, warp.displacement.data)


def test_unfolding_mends_a_fold_and_nothing_far_from_it():
    folded = bump(7, 2.5)
    mended = folded.unfolded()
    assert folded.jacobian().data.min() < 0 < mended.jacobian().data.min()
    far = np.linalg.norm(positions(GRID), axis=-1) > 15
    assert_array_equal(mended.displacement.data[far], folded.displacement.data[far])


def test_unfolding_finds_a_fold_that_central_differences_miss():
    shifts = np.zeros((*GRID.shape, 3))
    shifts[10, 9, 9, 0] = 1.3 * GRID.spacing[0]
    folded = warp_from(GRID, shifts)
    assert folded.jacobian().data.min() > 0.3
    assert np.diff(positions(GRID)[..., 0] + folded.unfolded().displacement.data[..., 0], axis=0).min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_unfolding_ends_even_on_noise(seed):
    assert warp_from(GRID, 3 * smooth_noise(GRID.shape, 3, 1, seed)).unfolded().jacobian().data.min() > 0


def test_the_inverse_undoes_the_warp_from_both_sides(warp):
    inverse = warp.inverse()
    assert_allclose(inverse(warp(INNER)), INNER, atol=0.15)
    there = transform_points(AFTER, INNER)
    assert_allclose(warp(inverse(there)), there, atol=0.15)


def test_the_inverse_converges_where_the_warp_expands_threefold():
    x = positions(GRID)
    expanding = warp_from(GRID, 2.2 * 3 * np.tanh(x / 3))
    nodes = x.reshape(-1, 3)
    assert_allclose(expanding(expanding.inverse()(nodes)), nodes, atol=0.05)
