"""Both bundled atlases in one folder, at both levels."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_fil.app.participant import labeller
from tests.fakes import fake_atlas, fake_head
from tests.runs import contents, stamps
from tests.study import Study, true_labels
from tests.validator import validator_issues

BOTH = "--atlas", "dkt", "neuromorphometrics"
DKT_TABLE = "index\tname\n1002\tctx-lh-shell\n2002\tctx-rh-shell\n"


@pytest.fixture
def study(tmp_path, calls):
    return Study(tmp_path, "sub-01_T1w")


def sidecar(study, atlas):
    return json.loads((study.output / f"sub-01/anat/sub-01_atlas-{atlas}_desc-T1w_dseg.json").read_text())


def test_both_come_from_one_labelling_and_are_the_same_if_one_is_added_later(study, calls):
    assert study.run("participant", *BOTH, "--save", "transforms") == 0
    at_once = contents(study.output)
    shutil.rmtree(study.output)
    assert study.run("participant", "--save", "transforms") == 0
    before = stamps(study.output / "sub-01")
    assert study.run("participant", *BOTH, "--save", "transforms") == study.run("participant", *BOTH) == 0
    assert calls == [["neuromorphometrics", "dkt"], ["neuromorphometrics"], ["dkt"]]
    assert before.items() <= stamps(study.output / "sub-01").items()
    assert contents(study.output) == at_once


def test_a_changed_scan_leaves_no_atlas_behind(study):
    study.run("participant", *BOTH)
    study.put_scan("sub-01_T1w", fake_head(radius=50))
    assert study.run("participant") == 0
    assert sidecar(study, "dkt")["ScanDigests"] == sidecar(study, "neuromorphometrics")["ScanDigests"]
    study.put_scan("sub-01_T1w", nib.Nifti1Image(fake_head().get_fdata() % 50, fake_head().affine))
    assert study.run("participant") == 65
    assert not list(study.output.glob("sub-01/anat/*"))


def test_adding_an_atlas_with_a_later_version_leaves_the_finished_one_alone(study, monkeypatch):
    study.run("participant")
    before = stamps(study.output / "sub-01")
    monkeypatch.setattr("bids_fil.app.participant.plan.__version__", "99")
    assert study.run("participant", "--atlas", "dkt") == 0
    assert before.items() < stamps(study.output / "sub-01").items()


def test_failing_to_add_an_atlas_keeps_the_finished_one(study, monkeypatch):
    study.run("participant")
    before = stamps(study.output / "sub-01/anat")
    monkeypatch.setattr(labeller, "label_scans", lambda *_, **__: 1 / 0)
    assert study.run("participant", "--atlas", "dkt") == 65
    assert stamps(study.output / "sub-01/anat") == before


def test_overwriting_one_atlas_keeps_an_edit_of_the_other(study):
    study.run("participant", *BOTH)
    path = study.output / "sub-01/anat/sub-01_atlas-neuromorphometrics_desc-T1w_dseg.nii.gz"
    true_labels(50).to_filename(path)
    edited = path.read_bytes()
    assert study.run("participant", "--atlas", "dkt", "--overwrite") == 0
    assert path.read_bytes() == edited


def test_a_users_model_mixes_with_no_bundled_atlas(study):
    study.run("participant", "--atlas", "dkt")
    assert study.run("participant", "--model", study.bids) == 65
    assert study.run("participant", "--model", study.bids, "--atlas", "dkt") == 64


def test_a_new_bundled_model_relabels_and_the_group_level_warns_while_both_are_there(
    tmp_path, calls, monkeypatch, capsys
):
    study = Study(tmp_path, "sub-01_T1w", "sub-02_T1w")
    study.run("participant")
    newer = replace(fake_atlas("neuromorphometrics"), fingerprint="newer")
    monkeypatch.setattr(labeller, "load_atlas", lambda name: newer)
    assert study.run("participant", "--participant-label", "01") == study.run("group") == 0
    assert sidecar(study, "neuromorphometrics")["Recipe"]["Model"]["Fingerprint"] == "newer"
    assert len(study.table("volumes")) == 2
    assert "an earlier bundled model" in capsys.readouterr().err
    assert study.run("participant") == study.run("group") == 0
    assert "not made alike" not in capsys.readouterr().err


def test_each_atlas_has_its_tables_and_the_reference_goes_with_its_own(tmp_path, calls):
    study = Study(tmp_path, "sub-01_T1w", "sub-02_T1w")
    study.run("participant")
    study.run("participant", "--atlas", "dkt", "--participant-label", "01")
    truth = np.asarray(true_labels().dataobj)
    for side, (ours, theirs) in {"L": (100, 1002), "R": (301, 2002)}.items():
        half = nib.Nifti1Image(((truth == ours) * theirs).astype("i2"), true_labels().affine)
        study.put_reference(f"sub-01_hemi-{side}", image=half.slicer[2:-2, 3:], table=DKT_TABLE)
    assert study.score() == 0
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-01", "sub-02"]
    (volumes,), (totals,) = study.table("atlas-dkt_volumes"), study.table("atlas-dkt_totals")
    assert float(volumes["ctx-lh-shell"]) == 64 * (truth == 100).sum()
    assert float(totals["cortex"]) == 64 * (truth >= 100).sum()
    assert [float(row["dice"]) for row in study.table("atlas-dkt_accuracy")] == [1, 1]
    assert not (study.output / "group/accuracy.tsv").exists()
    assert study.problems() == [("sub-02", "missing")]
    for page in "group.html", "sub-01.html":
        assert all(name in (study.output / page).read_text() for name in ("Left Core", "ctx-lh-shell"))
    assert study.run("group", "--atlas", "neuromorphometrics") == 0
    assert study.problems() == [] and study.table("atlas-dkt_volumes")


def test_the_validator_has_no_warning_that_is_ours_to_mend(study):
    study.run("participant", *BOTH, "--save", "confidence", "corrected", "transforms")
    study.run("group")
    assert validator_issues(study.output, "error") == []
    assert {(one["code"], one.get("subCode")) for one in validator_issues(study.output, "warning")} == {
        ("TOO_FEW_AUTHORS", None)
    }
