"""A mask that was drawn on a FLAIR, on a head that moved before its T1w."""

import nibabel as nib
import numpy as np
import pytest

from bids_fil.image.grid import transform_points
from bids_fil.io.read import LesionMask
from bids_fil.pipeline.masks import read_masked
from tests.register.test_rigid import T1W, T2W, motion, scan

POSE = motion(12, (1, 0.5, -0.3), (9, -14, 6))


def image(data, grid):
    return nib.Nifti1Image(data.astype(np.float32), grid.affine)


def ball(grid, pose):
    """A lesion that is fixed in the head."""
    points = transform_points(np.linalg.inv(pose) @ grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    return np.linalg.norm(points - (30, 25, 10), axis=-1) < 14


@pytest.fixture(scope="module")
def t1w():
    return scan(T1W, np.eye(4), spacing=(3, 3, 3))


def test_the_mask_lands_on_the_same_anatomy(t1w):
    flair = scan(T2W, POSE, spacing=(2.5, 2.5, 5))
    mask = LesionMask(image(ball(flair.grid, POSE), flair.grid), (image(flair.data, flair.grid),))
    (read,) = read_masked([image(t1w.data, t1w.grid)], [mask])
    truth = ball(t1w.grid, np.eye(4))
    assert 2 * (read.lesion & truth).sum() / (read.lesion.sum() + truth.sum()) > 0.9


def test_a_mask_is_not_carried_between_scans_that_do_not_match(t1w):
    other = scan(T2W, motion(90, (1, 0, 0), (0, 0, 0)), spacing=(3, 3, 3)).data  # its axes are mislabelled
    mask = LesionMask(image(ball(t1w.grid, POSE), t1w.grid), (image(other, t1w.grid),), is_own=False)
    (read,) = read_masked([image(t1w.data, t1w.grid)], [mask])
    assert read.lesion is None
    assert "could not be aligned" in read.warnings[-1]
