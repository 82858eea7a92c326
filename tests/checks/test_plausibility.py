import numpy as np
import pytest

from bids_fil.checks.plausibility import quality_of, size_deviations

USUAL, MIRROR = np.array([0, 4000, 4000, 9000]), np.array([0, 2, 1, 3])


def doubtful(factors, sized=(1, 2, 3)):
    deviations = size_deviations(USUAL * [1, *factors], USUAL, np.isin(range(4), sized), MIRROR)
    return np.flatnonzero(quality_of(deviations) < 0.5).tolist()


@pytest.mark.parametrize(
    ("factors", "expected"),
    [
        ((0.6, 0.6, 1.5), []),
        ((1, 1, 0.2), [3]),
        ((0.2, 0.2, 1), [1, 2]),
        ((0.35, 1.1, 1), [1]),
        ((1, 0, 1), [2]),
    ],
    ids=["atrophy", "shrunk", "both shrunk", "asymmetric", "lost"],
)
def test_size_and_asymmetry_blame_the_region_that_is_off(factors, expected):
    assert doubtful(factors) == expected


def test_a_region_that_is_not_judged_casts_no_doubt_on_its_mirror():
    assert doubtful((0, 0.35, 1), sized=(2, 3)) == []
