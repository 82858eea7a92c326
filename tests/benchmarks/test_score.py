import importlib.util

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bids_fil
from benchmarks.score import CORTICAL, NO_DATA, NON_CORTICAL, array, mean_dice, pair_scores, reslice, scores
from tests.numerics import pose
from tools.data import DataFolder


def test_dice_is_the_mean_over_the_references_regions_where_there_are_data():
    reference, labels = np.array([4, 4, 4, 11, 11, 0, 23]), np.array([4, 0, 11, 11, 11, 30, NO_DATA])
    assert mean_dice(reference, labels) == pytest.approx((2 / 4 + 4 / 5) / 2)


def test_reslicing_by_whole_voxels_moves_the_labels_and_marks_what_is_not_covered():
    labels = np.random.default_rng(0).integers(5, size=(6, 7, 8))
    moved = reslice(labels, pose(shift=(2, 0, 0)), labels.shape)
    assert_array_equal(moved[:4], labels[2:])
    assert_array_equal(moved[4:], NO_DATA)


def test_the_regions_are_the_challenges():
    regions = bids_fil.load_model().lookup.regions
    for group, indices in ("cortical", CORTICAL), ("non-cortical", NON_CORTICAL):
        assert sorted(indices) == sorted(region.index for region in regions if region.group == group)


@pytest.mark.slow
def test_scores_are_those_of_the_script_beside_the_data(shared_data, tmp_path):
    script = shared_data.parent / "score.py"
    if not script.exists():
        pytest.skip(f"no {script} to compare with")
    spec = importlib.util.spec_from_file_location("their_score", script)
    theirs = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(theirs)
    paths = [DataFolder(shared_data).validation_scan(1003, session).labels for session in (1, 2)]
    first, second = map(nib.load, paths)
    moved = np.roll(array(first), 2, axis=1)
    assert_allclose(scores(array(first), moved), theirs.dice(array(first), moved))
    assert_allclose(pair_scores(first, second), theirs.pair(*paths), atol=1e-4)
