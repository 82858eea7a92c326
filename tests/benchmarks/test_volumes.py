import nibabel as nib
import numpy as np
import pytest

from benchmarks.atrophy import LOSSES, Atrophy
from benchmarks.volumes import agreement
from tests.numerics import centred, positions


def test_simulated_atrophy_shrinks_what_the_scan_shows_by_the_stated_volume():
    radius = np.linalg.norm(positions(centred((56, 56, 56))), axis=-1)
    thalamus = radius < 12
    atrophy = Atrophy(nib.Nifti1Image((100.0 + 50 * thalamus).astype("f4"), np.eye(4)), 59 * thalamus)
    early, late = atrophy.scan(-0.5), atrophy.scan(0.5)
    before, after = (dict(zip(LOSSES, atrophy.volumes(stage), strict=True)) for stage in (-0.5, 0.5))
    assert np.log(after["thalamus"] / before["thalamus"]) == pytest.approx(-0.08, rel=0.15)
    shown = [((scan.get_fdata()[radius < 20] - 100) / 50).sum() for scan in (early, late)]
    assert shown[1] - shown[0] == pytest.approx(after["thalamus"] - before["thalamus"], rel=0.05)


def test_agreement_is_that_of_a_two_way_analysis_of_variance():
    manual = np.array([9000.0, 6000, 8000, 7000, 10000, 6000])
    measured = 0.5 * manual + [3100, 2900, 3000, 3050, 3000, 2950]
    table = np.column_stack([manual, measured])
    rows, columns = table.mean(axis=1, keepdims=True) - table.mean(), table.mean(axis=0) - table.mean()
    people, methods = 2 * (rows**2).sum() / 5, 6 * (columns**2).sum()
    error = ((table - table.mean() - rows - columns) ** 2).sum() / 5
    icc = (people - error) / (people + error + 2 * (methods - error) / 6)
    assert agreement(manual, measured) == pytest.approx(
        (np.log(measured / manual).mean(), 0.525, icc), abs=0.01
    )
