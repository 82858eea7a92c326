import numpy as np
import pytest

from bids_fil.longitudinal.identity import strangers


def patterns(people, spread=0.4):
    noise = np.random.default_rng(0).normal(0, spread, (len(people), 8000))
    return [
        np.random.default_rng(ord(person)).normal(size=8000) + own
        for person, own in zip(people, noise, strict=True)
    ]


@pytest.mark.parametrize(
    ("people", "refused"),
    [
        ("", []),
        ("a", []),
        ("aa", []),
        ("ab", [0, 1]),
        ("aba", [1]),
        ("abab", [0, 1, 2, 3]),
        ("bacaa", [0, 2]),
    ],
)
def test_the_person_with_the_most_scans_stays_and_a_tie_refuses_all(people, refused):
    assert strangers([1] * len(people), patterns(people).__getitem__) == refused


def test_scans_that_do_not_overlap_need_one_that_overlaps_both():
    top, bottom, whole = scans = patterns("aaa")
    top[4000:] = bottom[:4000] = np.nan
    assert strangers([1] * 2, scans.__getitem__) == [0, 1]
    assert strangers([1] * 3, [top, bottom, whole].__getitem__) == []


def test_thick_slices_need_less_likeness():
    blurred = patterns("aa", spread=1)  # they correlate at one half
    assert strangers([1, 1], blurred.__getitem__) == [0, 1]
    assert strangers([1, 6], blurred.__getitem__) == []
