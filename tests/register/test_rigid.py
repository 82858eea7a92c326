import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Grid, Volume, transform_points
from bids_fil.io.read import read_scan
from bids_fil.register.rigid import align_rigid

# Air, white matter, grey matter, fluid, bone and scalp.
T1W = np.array([0, 0.8, 0.55, 0.15, 0.05, 1.0])
T2W = np.array([0, 0.3, 0.5, 1.0, 0.05, 0.6])
STRIPPED_T1W = T1W * [0, 1, 1, 1, 0, 0]
BRAIN_RADII = np.array([62, 78, 55])
BRAIN_SURFACE = np.array([p for p in itertools.product((-1, 0, 1), repeat=3) if any(p)], float)
BRAIN_SURFACE *= BRAIN_RADII / np.linalg.norm(BRAIN_SURFACE, axis=1, keepdims=True)


def tissue_at(points):
    """A head given by formulas, so that it can be scanned in any pose without interpolation."""
    random = np.random.default_rng(0)
    waves = random.normal(0, 0.13, (3, 12)).astype(np.float32)
    folds = np.sin(points @ waves + np.arange(12, dtype=np.float32)).sum(axis=-1)
    radius = np.linalg.norm(points / BRAIN_RADII, axis=-1)
    return np.select([radius > 1.2, radius > 1.1, radius > 1, folds > 2.5, folds > 0], [0, 5, 4, 3, 2], 1)


def scan(contrast, pose, spacing=(2, 2, 2), extent=(180, 200, 160), bias=0.0, seed=0):
    """Scan the head in ``pose``. The field of view follows its centre, but does not turn."""
    shape = tuple(int(n) for n in np.divide(extent, spacing))
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = pose[:3, 3] - np.multiply(spacing, np.subtract(shape, 1)) / 2
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    to_head = np.linalg.inv(pose) @ affine
    within_slice = [(0, 0, offset) for offset in (-1 / 3, 0, 1 / 3)]
    points = [transform_points(to_head, voxels + offset).astype(np.float32) for offset in within_slice]
    data = np.mean([contrast[tissue_at(p)] for p in points], axis=0)
    random = np.random.default_rng(seed)
    data *= np.exp(bias * (voxels / shape - 0.5) @ random.choice([-1, 1], 3))
    return Volume((data + random.normal(0, 0.02, shape)).astype(np.float32), Grid(shape, affine))


def motion(degrees, axis, shift):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(
        np.radians(degrees) * np.divide(axis, np.linalg.norm(axis))
    ).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def largest_error(found, true, centre=0):
    points = BRAIN_SURFACE + centre
    return np.linalg.norm(transform_points(found, points) - transform_points(true, points), axis=1).max()


@pytest.fixture(scope="module")
def t1w():
    return scan(T1W, np.eye(4), bias=0.5, seed=1)


@pytest.mark.parametrize(
    ("true", "options"),
    [
        pytest.param(np.eye(4), {}, id="aligned"),
        pytest.param(motion(30, (1, 0, 0), (0, 50, 0)), {}, id="nod"),
        pytest.param(motion(30, (1, -1, 1), (30, -30, 26)), {"bias": 0.8}, id="biased"),
        pytest.param(motion(30, (0, 1, 1), (-400, 250, 900)), {"spacing": (2, 2, 5)}, id="far and thick"),
        pytest.param(motion(25, (2, 1, -1), (0, 0, 50)), {"extent": (180, 200, 60)}, id="slab"),
    ],
)
def test_recovers_a_motion_between_contrasts(t1w, true, options):
    assert largest_error(align_rigid(t1w, scan(T2W, true, **options)), true) < 0.3


def test_aligns_a_whole_head_with_a_stripped_one_in_either_direction():
    true = motion(30, (-1, 2, 1), (10, 40, -25))
    stripped, whole = scan(STRIPPED_T1W, np.eye(4)), scan(T2W, true, bias=0.5, seed=2)
    assert largest_error(align_rigid(stripped, whole), true) < 0.3
    assert largest_error(np.linalg.inv(align_rigid(whole, stripped)), true) < 0.3


def test_is_repeatable_and_ignores_missing_and_extreme_voxels(t1w):
    true = motion(20, (0, 0, 1), (5, 5, 5))
    moving = scan(T2W, true)
    moving.data[:] = 1e6 * moving.data - 3e5
    moving.data[:, :25] = np.nan
    moving.data[::7, ::5, ::3] = np.nan
    moving.data[40:42, 50, 41] = 1e12
    found = align_rigid(t1w, moving)
    assert largest_error(found, true) < 0.3
    np.testing.assert_array_equal(align_rigid(t1w, moving), found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data", [np.zeros((9, 9, 9)), np.full((9, 9, 9), np.nan), np.arange(8).reshape(2, 2, 2)]
)
def test_an_image_without_anatomy_still_gives_a_rigid_motion(data):
    """Whether a scan shows a head is judged later, with a better message than an exception here."""
    volume = Volume(data.astype(np.float32), Grid(data.shape, np.eye(4)))
    rotation = align_rigid(volume, volume)[:3, :3]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-9)


def real_scan(shared_data, subject, suffix):
    return read_scan(shared_data / f"heads/{subject}/ses-1/anat/{subject}_ses-1_{suffix}.nii.gz").volume


def test_real_scans_that_are_aligned_stay_so(shared_data):
    found = align_rigid(*(real_scan(shared_data, "sub-03", suffix) for suffix in ("T1w", "T2w")))
    assert largest_error(found, np.eye(4), centre=(0, -18, 10)) < 0.5


def test_the_header_of_a_real_scan_does_not_matter(shared_data):
    t1w, pdw = (real_scan(shared_data, "sub-02", suffix) for suffix in ("T1w", "PDw"))
    moved = motion(30, (1, 1, -1), (200, -300, 50))
    found = align_rigid(t1w, pdw.moved(moved))
    assert largest_error(found, moved @ align_rigid(t1w, pdw), centre=t1w.grid.corners.mean(axis=0)) < 0.3
