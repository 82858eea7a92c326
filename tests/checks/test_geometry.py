import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_fil.checks.geometry import shape_warnings, spacing_warnings
from bids_fil.image.grid import Grid
from bids_fil.image.resample import grid_points, pad_channels
from bids_fil.measures.head_size import HeadShape, head_shape
from bids_fil.register.warp import Warp
from bids_fil.tissue.template import GRID
from tests.phantom import phantom_template

NODES = GRID.with_spacing(4.0)
VOXELS = Grid((9, 9, 9), np.diag([0.9, 0.9, 3, 1]))


@pytest.fixture(scope="module")
def template():
    return phantom_template()


@pytest.fixture(scope="module")
def average(template):
    return head_shape(template, Warp.from_affine(np.eye(4), NODES), VOXELS)


def test_the_size_is_that_of_the_brains_outline(average):
    assert average.size == pytest.approx(4 / 3 * np.pi * 60 * 80 * 58, rel=0.07)


@pytest.mark.parametrize("seed", range(5))
def test_wrong_voxel_sizes_are_recovered_in_any_pose(template, average, seed):
    rng, pose, scanner = np.random.default_rng(seed), np.eye(4), np.eye(4)
    pose[:3, :3], scanner[:3, :3] = Rotation.random(2, rng).as_matrix()
    factors = rng.uniform(0.7, 1.3, 3)
    wrong = scanner @ np.diag([*factors, 1])
    shape = head_shape(template, Warp.from_affine(wrong @ pose, NODES), VOXELS.moved(wrong))
    assert shape.size == pytest.approx(average.size * factors.prod(), rel=1e-3)
    assert shape.proportions == pytest.approx(factors / np.cbrt(factors.prod()), rel=1e-3)


def test_wider_ventricles_leave_the_size_as_it_is(template, average):
    points = grid_points(NODES)
    outwards = 0.5 * points * np.exp(-(points**2).sum(axis=1, keepdims=True) / 25**2)
    warp = Warp.from_affine(np.eye(4), NODES).with_displacement(
        pad_channels(outwards).reshape(*NODES.shape, 4)
    )
    assert head_shape(template, warp, VOXELS).size == pytest.approx(average.size, rel=0.01)


def warned(ml, factors=(1, 1, 1), coverage=1):
    shape = HeadShape(ml * 1e3 * np.prod(factors), factors / np.cbrt(np.prod(factors)))
    return " ".join(shape_warnings(shape, VOXELS, coverage))


@pytest.mark.parametrize("ml", [1050, 1200, 1950], ids=["small woman", "child of six", "large man"])
def test_human_heads_pass(ml):
    assert not warned(ml) + warned(ml, (1.07, 0.92, 1.01))


def test_a_wrong_size_is_named_with_its_likely_cause():
    assert "2,246 ml" in warned(1300, [1.2] * 3)
    assert "0.9 x 0.9 x 3 mm is wrong" in warned(1300, [1.2] * 3)
    assert "child or an animal" in warned(1300, [0.8] * 3)
    assert "from bottom to top it is 25% shorter" in warned(1500, (1, 1, 0.75))
    assert "gap between the slices" in warned(1500, (0.75, 1, 1))
    assert "from back to front it is 33% longer" in warned(1300, (1, 4 / 3, 1))
    assert not warned(1500, (1, 1, 0.75), coverage=0.2)


@pytest.mark.parametrize("stated", [3, "3.0", -3, 3.03, 0.9, 0, None, "n/a", [4], float("nan")])
def test_a_spacing_that_agrees_or_is_none_passes(stated):
    assert not spacing_warnings("scan", {"SpacingBetweenSlices": stated, "SliceThickness": 2}, VOXELS)
