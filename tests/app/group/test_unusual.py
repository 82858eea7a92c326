import numpy as np
import pytest

from bids_fil.app.group.unusual import Scanned, unusual_volumes


def simulated(count, seed):
    """Volumes follow age, head size and site, and vary by 5% besides."""
    rng, scans = np.random.default_rng(seed), []
    for number in range(count):
        age, size, site = rng.uniform(20, 90), 1.5e6 * rng.lognormal(0, 0.1), "AB"[number % 2]
        expected = size * np.exp(0.02 * age) * (1.3 if site == "B" else 1)
        scans.append(Scanned({str(n): expected * rng.lognormal(0, 0.05) for n in range(10)}, age, size, site))
    return scans


def test_a_volume_is_judged_for_its_age_head_size_and_site():
    scans = simulated(200, 0)
    usual = sorted(scans, key=lambda scan: scan.volumes["3"])[100]
    usual.volumes["3"] *= 1.4  # still well within the study's range
    (found,) = unusual_volumes(scans)[scans.index(usual)]
    assert found.name == "3"
    assert found.ratio == pytest.approx(1.4, rel=0.15)


@pytest.mark.parametrize("count", [8, 30, 300])
def test_few_ordinary_scans_are_flagged(count):
    flagged = [
        bool(found) for seed in range(300 // count) for found in unusual_volumes(simulated(count, seed))
    ]
    assert np.mean(flagged) < 0.08


def test_what_is_unknown_of_a_scan_is_done_without():
    scans = simulated(60, 1)
    scans[0] = Scanned({"0": 50 * scans[0].volumes["0"]}, None, None, None)
    scans[1] = scans[1]._replace(age=None)
    assert [[one.name for one in found] for found in unusual_volumes(scans)[:2]] == [["0"], []]
    assert unusual_volumes(scans[:4]) == [[]] * 4
    assert unusual_volumes([Scanned({}, None, None, None)]) == [[]]
