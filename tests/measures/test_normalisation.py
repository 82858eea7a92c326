import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Grid, Volume, transform_points
from bids_fil.image.resample import grid_points, sample
from bids_fil.measures.normalisation import Normalisation
from tests.fakes import across_fake_bridge, fake_bridge

BRIDGE = fake_bridge(spacing=3)
TEMPLATE = Grid((54, 60, 54), nib.affines.from_matvec(3 * np.eye(3), [-79.5, -88.5, -79.5]))
POSE = nib.affines.from_matvec(0.9 * Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix(), [200, -40, 15])


def to_scan(points, pose=POSE):
    return transform_points(pose, points + 4 * np.sin(points[..., [2, 0, 1]] / 9))


def normalisation(pose=POSE):
    points = to_scan(grid_points(TEMPLATE), pose).astype(np.float32).reshape(*TEMPLATE.shape, 3)
    return Normalisation.of(Volume(points, TEMPLATE), BRIDGE)


def scan_grid(axes, pose=POSE, width=130):
    shape = np.ceil(width / np.linalg.norm(axes, axis=0)).astype(int)
    return Grid(tuple(shape.tolist()), nib.affines.from_matvec(axes, pose[:3, 3] - axes @ shape / 2))


def distances(points, pose=POSE):
    return np.linalg.norm(points - pose[:3, 3] - [5, -8, 3], axis=-1)


def central(grid):
    points = grid_points(grid)
    return points[np.linalg.norm(points, axis=1) < 55]


def test_the_warp_is_the_bridge_and_then_the_scans_own():
    points = central(BRIDGE.grids[1])
    miss = normalisation().warp(points) - to_scan(across_fake_bridge(points))
    assert np.abs(miss).max() < 0.2


def test_beyond_the_template_nothing_is_squeezed():
    way, grid = normalisation(), BRIDGE.grids[2]
    assert (np.abs(across_fake_bridge(grid_points(grid))) > [82, 91, 82]).any(axis=1).mean() > 0.2
    assert way.jacobian(grid).min() > 0.4


def test_the_way_back_is_right_between_its_nodes_too():
    way, points = normalisation(), central(BRIDGE.grids[1])
    back = way.points_to_mni(scan_grid(4 * np.eye(3), width=160))
    plain = Volume(way.warp.inverse()(grid_points(back.grid)).reshape(back.data.shape), back.grid)
    fitted, interpolated = (
        np.linalg.norm(sample(one, way.warp(points)) - points, axis=1).mean() for one in (back, plain)
    )
    assert fitted < 0.1 and fitted < 0.6 * interpolated


@settings(max_examples=6)
@given(
    turn=st.tuples(*[st.floats(-2, 2)] * 3),
    spacing=st.tuples(*[st.sampled_from([1.5, -2.0, 2.0, 4.0])] * 3),
    size=st.floats(0.7, 1.1),
)
def test_images_arrive_where_the_warp_says_and_modulation_keeps_their_integral(turn, spacing, size):
    pose = POSE @ np.diag([size, 0.9, 1, 1])
    way, grid = normalisation(pose), scan_grid(Rotation.from_rotvec(turn).as_matrix() * spacing)
    radii, mni = distances(grid_points(grid)).reshape(grid.shape), BRIDGE.grids[2]
    shell = (4 - np.abs(radii - 30) / 2).clip(0, 1).astype(np.float32)
    expected = distances(to_scan(across_fake_bridge(grid_points(mni)), pose)).reshape(mni.shape)

    labels = way.labels(Volume(np.where(radii < 30, 2035, 7).astype(np.int16), grid), mni)
    assert (labels[expected < 26] == 2035).all() and (labels[(expected > 34) & (expected < 50)] == 7).all()
    assert not labels[expected > 130].any() and (expected > 130).any()

    values = way.values(Volume(shell, grid), mni)
    assert values[np.abs(expected - 30) < 1].min() > 0.95 and not values[expected > 50].any()
    assert (values * way.jacobian(mni)).sum() * mni.voxel_volume == pytest.approx(
        shell.sum() * grid.voxel_volume, rel=0.005
    )


def test_larger_voxels_hold_the_mean_of_finer_ones():
    grid = scan_grid(np.eye(3), width=80)
    stripes = np.broadcast_to(np.arange(80) % 2, grid.shape).astype(np.float32)
    way, mni = normalisation(), BRIDGE.grids[2]
    inside = distances(way.warp(grid_points(mni))).reshape(mni.shape) < 25
    np.testing.assert_allclose(way.values(Volume(stripes, grid), mni)[inside], 0.5, atol=0.1)
