import nibabel as nib
import numpy as np
import pytest

from bids_fil.io.text import read_table
from tests import fake_cli
from tests.fakes import AFFINE, SHAPE
from tests.study import Study, true_labels

LESION = np.zeros(SHAPE, np.uint8)
LESION[15:25, 20:26, 22:30] = 1


@pytest.fixture
def study(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr)
    return Study(tmp_path, "sub-1_run-1_T1w", "sub-1_run-2_T1w")


def put_mask(study, stem="sub-1", data=LESION):
    image = nib.Nifti1Image(data, AFFINE).as_reoriented([[2, -1], [0, 1], [1, 1]])
    study.put_scan(f"{stem}_label-lesion_roi", image)


def in_mask(study, run):
    rows = read_table(study.output / f"sub-1/anat/sub-1_run-{run}_atlas-fake_desc-T1w_dseg.tsv")
    return [row["lesion_mm3"] for row in rows]


def test_a_mask_reaches_its_own_scan_and_its_table(study, capsys):
    assert study.run("participant") == 0
    put_mask(study, "sub-1_run-02")
    assert study.run("participant") == 0
    log = capsys.readouterr().err
    assert "because the lesion mask changed" in log
    assert "WARNING" not in log
    under = np.asarray(true_labels().dataobj)[LESION == 1]
    assert in_mask(study, 1) == ["n/a"] * 4
    assert in_mask(study, 2) == [str(64 * (under == index).sum()) for index in (4, 11, 100, 301)]
    assert "In the lesion mask" in (study.output / "sub-1.html").read_text()


def test_an_empty_mask_is_no_lesion(study):
    put_mask(study, data=0 * LESION)
    assert study.run("participant") == 0
    assert in_mask(study, 1) == ["n/a"] * 4


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ({"sub-1": LESION[1:]}, "not on the grid of sub-1_run-1_T1w"),
        ({"sub-1": 1 - LESION}, "Expected 1 in the lesion"),
        ({"sub-1_run-1": LESION, "sub-1_T1w": LESION}, "lesion masks of the same scan"),
    ],
)
def test_a_mask_that_cannot_be_meant_is_refused(study, capsys, masks, cause):
    for stem, data in masks.items():
        put_mask(study, stem, data)
    assert study.run("participant") == 65
    assert cause in capsys.readouterr().err


def test_a_mask_of_no_scan_is_named(study, capsys):
    put_mask(study, "sub-1_run-3")
    assert study.run("participant") == 0
    assert "sub-1_run-3_label-lesion_roi.nii.gz: not used" in capsys.readouterr().err
