import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from bids_fil.image.grid import Volume, transform_points
from bids_fil.image.smooth import blur
from bids_fil.image.trilinear import matrix32
from bids_fil.register import affine as module
from bids_fil.register.affine import BINS, SUSPECT_ANGLE, Placement, find_affine
from bids_fil.tissue.classes import FLUID, GREY, INTRACRANIAL, WHITE, T, view
from tests.numerics import centred, inside, pose, positions, trilinear
from tests.phantom import T1W, T2W, tissue_at

GRID = centred((44, 54, 52), 4.0)
CLASSES = tissue_at(positions(GRID))
TEMPLATE = Volume(blur(view(GREY, WHITE, FLUID, [T.BONE, T.AIR], [T.SOFT])[CLASSES], 0.6), GRID)
CRANIUM = np.isin(CLASSES, INTRACRANIAL)
DISTANCE = ndimage.distance_transform_edt(~CRANIUM, GRID.spacing)
FAR = pose(shift=(300, -150, 80))


@pytest.mark.parametrize(
    ("contrast", "degrees"), [(T1W, (22, -6, 9)), (T2W, (-85, 0, 5))], ids=["tilted", "axes wrong"]
)
def test_a_known_pose_is_found_whatever_the_origin_and_contrast(contrast, degrees):
    truth = FAR @ pose(degrees, (12, -10, 14), (0.94, 1.04, 1.0))
    grid = centred((70, 80, 76), 3.0).moved(FAR)
    clean = blur(contrast[tissue_at(transform_points(np.linalg.inv(truth), positions(grid)))], 0.5)
    bias = np.linspace(0.75, 1.25, grid.shape[2])
    scan = Volume(clean * bias + 0.02 * np.random.default_rng(0).standard_normal(grid.shape), grid)

    found = find_affine(TEMPLATE, DISTANCE, scan)

    points = positions(GRID)[CRANIUM]
    assert np.linalg.norm(transform_points(found.affine - truth, points), axis=1).mean() < 3  # a voxel
    assert found.coverage > 0.95
    assert (found.angle > SUSPECT_ANGLE) == (np.linalg.norm(degrees) > SUSPECT_ANGLE)


def test_an_empty_scan_gives_no_information():
    empty = Volume(np.zeros((12, 12, 12), np.float32), centred((12, 12, 12), 6.0))
    found = find_affine(TEMPLATE, DISTANCE, empty)
    assert np.isfinite(found.affine).all()
    assert found.merit < 0.02


def test_the_turn_of_a_placement_ignores_its_stretch():
    placement = Placement(pose((30, 0, 40), (1, 2, 3), (0.8, 1, 1.3)), 1.0, 1.0)
    assert placement.angle == pytest.approx(50)
    assert_allclose(placement.rigid, pose((30, 0, 40), (1, 2, 3)), atol=1e-12)


def mutual_information(joint):
    return stats.entropy(joint.ravel(), np.outer(joint.sum(axis=1), joint.sum(axis=0)).ravel())


@pytest.fixture(scope="module")
def cost():
    binned = Volume(blur(T1W[CLASSES], 2.5) * (BINS - 1), GRID)
    points, fractions = positions(GRID)[CRANIUM][::3].astype(np.float32), TEMPLATE.data[CRANIUM][::3].copy()
    return module._Information(points, fractions, binned)


def test_the_information_is_that_of_a_linearly_binned_histogram(cost):
    affine = pose((5, 0, 8), (50, 3, 0))
    moved = transform_points(affine, cost.points)
    covered = inside(GRID, moved)
    bins = trilinear(cost.bins[..., None], GRID, moved[covered])
    joint = np.maximum(1 - np.abs(bins - np.arange(BINS)), 0).T @ cost.fractions[covered]
    information, coverage, _ = cost.measure(affine)
    assert information == pytest.approx(mutual_information(joint), rel=0.02)  # but for pseudo-counts
    assert coverage == pytest.approx(covered.mean())
    assert coverage < 0.95


def test_its_gradient_matches_finite_differences(cost):
    affine, expected = pose((5, 0, 8), (5, 3, -4)), np.zeros((3, 4))
    levers = np.array([40, 40, 40, 1])
    for row, column in np.ndindex(3, 4):
        step = np.zeros((4, 4))
        step[row, column] = 0.3 / levers[column]
        expected[row, column] = (cost.measure(affine + step)[0] - cost.measure(affine - step)[0]) / 0.6
    assert_allclose(cost.measure(affine)[2] / levers, expected, atol=0.1 * np.abs(expected).max())


def test_screening_scores_nearest_voxels_and_hard_classes(cost):
    affines = np.array([pose((5, 0, 8), (50, 3, 0)), pose((0, 3, 0), (1, 1, 1)), pose(shift=(900, 0, 0))])
    classes, count, found = cost.fractions.argmax(axis=1), cost.classes, np.empty(3)
    matrices = matrix32(GRID.inverse @ affines)
    module._screen(cost.points, classes, count, cost.bins, matrices, found)
    for affine, merit in zip(affines, found, strict=True):
        covered = inside(GRID, transform_points(affine, cost.points))
        nearest = np.rint(transform_points(GRID.inverse @ affine, cost.points[covered])).astype(int)
        joint = np.full((BINS // 2, count), 1e-9)
        np.add.at(joint, (cost.bins[*nearest.T].astype(int) // 2, classes[covered]), 1)
        assert merit == pytest.approx(mutual_information(joint) * covered.mean(), rel=0.03)


def test_settling_brings_together_the_places_where_line_searches_stop(cost):
    def apart(first, second):
        return np.abs(transform_points(first - second, cost.points)).max()

    starts = [pose((1, 0, -1), (1, -1, 0.5)), pose((0, 1, 0), (-1, 0, -1), 1.01)]
    stopped = [cost.climb(start, 0.4, 25).affine for start in starts]
    settled = [cost.settle(affine, 0.4).affine for affine in stopped]
    assert apart(*settled) < 0.05 < apart(*stopped)
