"""Files and tables follow the input dataset, or the group level says that they do not."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests import fake_cli
from tests.fakes import AFFINE, SHAPE, fake_atlas, fake_head
from tests.study import Study, anat

LONG = "participant", "--longitudinal"
MASK = nib.Nifti1Image(np.pad(np.ones((2, 2, 2), np.uint8), [(18, n - 20) for n in SHAPE]), AFFINE)


@pytest.fixture(autouse=True)
def fakes(monkeypatch):
    fake_cli.install(monkeypatch.setattr, fake_atlas)


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    assert study.run("participant") == 0
    return study


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda study: study.put_scan("sub-1_T1w", fake_head(radius=40)), "has changed"),
        (lambda study: study.put_scan("sub-1_label-lesion_roi", MASK), "lesion mask"),
        (lambda study: shutil.rmtree(study.bids / "sub-1"), "no longer in the input"),
    ],
)
def test_a_labelling_of_other_inputs_is_in_no_table(study, change, cause):
    change(study)
    assert study.run("group") == 0
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-2"]
    assert study.problems() == [("sub-1", "stale")]
    assert cause in study.table("problems")[0]["reason"]
    assert cause in (study.output / "sub-1.html").read_text()


def test_a_folder_whose_input_is_elsewhere_is_tabulated(study, capsys):
    for subject in "sub-1", "sub-2":
        shutil.rmtree(study.bids / subject)
    assert study.run("group") == 0
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-1", "sub-2"]
    assert "taken to be unchanged" in capsys.readouterr().err


@pytest.mark.parametrize("lost", [1, 60])
def test_a_table_that_was_cut_short_is_reported_and_written_again(study, lost):
    (path,) = study.output.glob("sub-1/anat/*_dseg.tsv")
    whole = path.read_bytes()
    path.write_bytes(whole[:-lost])
    assert study.run("group") == 65
    assert study.problems() == [("sub-1", "refused")]
    assert study.run("participant") == 0
    assert path.read_bytes() == whole


def test_tissue_maps_follow_a_replaced_scan_whose_sidecar_is_gone(study):
    next(study.output.glob("sub-1/anat/*atlas*_dseg.json")).unlink()
    study.put_scan("sub-1_T1w", fake_head(radius=40))
    assert study.run("participant", "--atlas", "dkt") == 0
    grey = nib.load(study.output / anat("sub-1_label-GM_desc-T1w_probseg")).get_fdata()
    assert ((grey > 0) == (fake_head(radius=40).get_fdata() >= 300)).all()


def test_all_atlases_follow_the_head(study):
    assert study.run("participant", "--atlas", "dkt", "--refinements", "0") == 0
    (study.output / anat("sub-1_atlas-neuromorphometrics_desc-T1w_dseg")).unlink()
    assert study.run("participant", "--participant-label", "1", "--refinements", "2") == 0
    records = [*study.output.glob("sub-1/anat/*atlas*_dseg.json"), *study.output.glob("sub-1/records/*head*")]
    assert [json.loads(path.read_text())["Recipe"]["Refinements"] for path in records] == [2, 2, 2]


def test_an_atlas_that_only_follows_keeps_its_further_outputs(study):
    assert study.run("participant", "--atlas", "dkt", "--save", "confidence") == 0
    assert study.run("participant", "--refinements", "0") == 0
    assert len(list(study.output.glob("*/anat/*atlas-dkt*Confidence*.nii.gz"))) == 2


@pytest.mark.parametrize(("renamed", "sessions"), [(True, "3"), (False, "2")])
def test_change_follows_a_session_that_is_renamed_or_deleted(tmp_path, renamed, sessions):
    study = Study(tmp_path, *(f"sub-1_ses-{n}_T1w" for n in "123"))
    assert study.run(*LONG) == 0
    if renamed:
        study.put_scan("sub-1_ses-4_T1w", nib.load(study.bids / anat("sub-1_ses-3_T1w")))
    shutil.rmtree(study.bids / "sub-1/ses-3")
    assert study.run("group") == 0
    assert {row["last_session"] for row in study.table("change")} == {"ses-2"}
    assert study.run(*LONG) == study.run("group") == 0
    assert {row["sessions"] for row in study.table("change")} == {sessions}
    assert [row["labelling"] for row in study.table("problems") if row["status"] == "stale"] == [
        "sub-1_ses-3_desc-T1wLong"
    ]
