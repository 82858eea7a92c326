import numpy as np
import pytest
from scipy import stats

from bids_fil.app.group.quality import robust_scores
from bids_fil.checks.quality import MEASURES
from tests.study import Study


def test_scores_are_those_of_scipy_and_pass_over_nan():
    values = np.random.default_rng(0).normal(5, 2, 41)
    expected = (values - np.median(values)) / stats.median_abs_deviation(values, scale="normal")
    assert robust_scores(np.append(values, np.nan))[:-1] == pytest.approx(expected, rel=1e-4)


def test_a_third_of_the_group_can_be_outliers():
    values = np.array([1.0, 1.1, 0.9, 1.05, 0.95, 1.0, 9, 9, 9])
    assert (robust_scores(values) > 3.5).tolist() == [False] * 6 + [True] * 3


@pytest.mark.parametrize("values", [[0.9] * 9 + [0.91], [0.0] * 9 + [1e-4], [1, 1, 1, 100]])
def test_trifles_and_tiny_groups_make_no_outliers(values):
    assert not (robust_scores(np.array(values, float)) > 3.5).any()


def test_only_the_bad_side_within_one_contrast_is_an_outlier(tmp_path):
    study = Study(tmp_path, *(f"sub-{n}_T1w" for n in range(1, 7)), "sub-7_T2w")
    study.run("participant")
    worse = {name: 0.1 if measure.higher_is_better else 1.7 for name, measure in MEASURES.items()}
    study.edit_sidecar("sub-1", Quality={name: 1.8 - value for name, value in worse.items()})
    study.edit_sidecar("sub-2", Warnings=["Odd header."])
    study.edit_sidecar("sub-3", Quality=worse)
    study.edit_sidecar("sub-7", Quality=worse)
    assert study.run("group") == 0

    outliers = {row["participant_id"]: row for row in study.table("quality") if row["outlier"] == "true"}
    assert list(outliers) == ["sub-3"]
    assert outliers["sub-3"]["outlying_measures"].split() == list(MEASURES)
    assert {name: float(outliers["sub-3"][name]) for name in MEASURES} == worse
    assert study.problems() == [("sub-2", "warning"), ("sub-3", "outlier")]
