import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

from bids_fil.image.agreement import OUTSIDE, dice_by_region, reslice_labels
from bids_fil.image.grid import Grid, Volume

LABELS = np.array([0, 4, 1017, 2_000_000_000], np.int32)


def test_dice_matches_scipy_whatever_the_label_numbers():
    first, second = np.random.default_rng(0).choice(LABELS, (2, 6, 7, 8))
    second[:2] = OUTSIDE
    expected = {i: 1 - distance.dice(first[2:].ravel() == i, second[2:].ravel() == i) for i in LABELS[1:]}
    assert dice_by_region(first, second, LABELS[1:]) == pytest.approx(expected)


def test_a_missed_region_scores_zero_and_one_that_the_reference_lacks_has_no_score():
    assert dice_by_region(np.array([1, 1, 0]), np.array([2, 0, 2]), [1, 2, 3]) == {1: 0}


def test_maps_of_different_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        dice_by_region(np.ones((2, 2)), np.ones(2), [1])


def test_reslicing_picks_the_label_with_the_largest_interpolated_share():
    labels = Volume(
        np.random.default_rng(0).choice(LABELS, (7, 8, 9)), Grid((7, 8, 9), np.diag([2, 1, 1.5, 1]))
    )
    grid, motion = Grid((12, 9, 11), np.diag([1.3, 1.1, 1.2, 1])), np.eye(4)
    motion[:3] = np.column_stack([Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix(), [0.31, -1.23, 0.77]])
    to_voxel = np.linalg.inv(labels.grid.affine) @ motion @ grid.affine
    choices = np.append(LABELS, OUTSIDE)
    shares = [
        ndimage.affine_transform(
            1.0 * (labels.data == i),
            to_voxel,
            0,
            grid.shape,
            order=1,
            mode="grid-constant",
            cval=i == OUTSIDE,
        )
        for i in choices
    ]
    expected = choices[np.argmax(shares, axis=0)]
    assert set(expected.flat) == set(choices)
    np.testing.assert_array_equal(reslice_labels(labels, grid, motion), expected)
