import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume, transform_points
from tests.numerics import OBLIQUE, pose, positions


def test_sizes_are_positive_on_a_left_handed_grid():
    assert np.linalg.det(OBLIQUE.affine) < 0
    assert_allclose(OBLIQUE.spacing, [1.5, 1, 2])
    assert OBLIQUE.voxel_volume == pytest.approx(3)


def test_corners_are_the_outermost_voxels():
    assert_allclose(OBLIQUE.corners, positions(OBLIQUE)[np.ix_(*[[0, -1]] * 3)].reshape(8, 3))


@given(st.tuples(*(st.slices(n) for n in OBLIQUE.shape)))
def test_cropped_voxels_stay_where_they_were(box):
    cropped = Volume(positions(OBLIQUE), OBLIQUE).crop(box)
    assert cropped.data.flags.c_contiguous
    assert_allclose(positions(cropped.grid), cropped.data, atol=1e-9)


@given(st.tuples(*[st.floats(0.3, 30)] * 3))
def test_other_voxels_cover_the_same_box(spacing):
    grid = OBLIQUE.with_spacing(np.array(spacing))
    assert_allclose(grid.affine[:3, :3] / spacing, OBLIQUE.affine[:3, :3] / OBLIQUE.spacing)
    assert_allclose(grid.corners.mean(axis=0), OBLIQUE.corners.mean(axis=0))
    spare = np.array(grid.shape) - OBLIQUE.spacing * OBLIQUE.shape / spacing
    assert (spare > -0.01).all()
    assert min(grid.shape) >= 2  # interpolation reads two voxels along each axis
    assert ((spare < 1) | np.equal(grid.shape, 2)).all()


def test_the_same_voxel_size_gives_the_same_grid():
    grid = OBLIQUE.with_spacing(OBLIQUE.spacing * (1 - 1e-7))
    assert grid.shape == OBLIQUE.shape
    assert_allclose(grid.affine, OBLIQUE.affine, atol=1e-5)


def test_moving_a_volume_moves_its_world():
    motion, volume = pose((5, 40, 0), (1, 2, 3)), Volume(positions(OBLIQUE), OBLIQUE)
    moved = volume.moved(motion)
    assert_array_equal(moved.data, volume.data)
    assert_allclose(positions(moved.grid), transform_points(motion, volume.data))


@given(st.floats(0.4, 3), st.tuples(*[st.integers(0, 3)] * 3))
def test_a_grid_through_a_point_covers_the_box_and_does_not_move_with_it(spacing, cut):
    point, cropped = positions(OBLIQUE)[4, 5, 5] + 0.3, OBLIQUE.crop([slice(n, None) for n in cut])
    grid = cropped.through(point, spacing)
    at, corners = (transform_points(grid.inverse, points) for points in (point, cropped.corners))
    assert_allclose(at, np.rint(at), atol=1e-6)
    assert_allclose(grid.spacing, spacing)
    assert ((corners > -0.01) & (corners < np.array(grid.shape) - 0.99)).all()
