"""The derived atlas at both levels. Its sources are the fakes' two cores, and their two shells."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_fil.app.outputs.regions import read_regions
from bids_fil.app.participant import labeller
from tests.fakes import fake_head, fake_model
from tests.runs import contents, stamps
from tests.study import Study, true_labels

DERIVED = "--atlas", "aparcaseg"
ALL = *DERIVED, "dkt", "neuromorphometrics"
NUMBERS = {0: 0, 4: 14, 11: 15, 100: 1002, 301: 2002}
EXPECTED = np.vectorize(NUMBERS.get)(np.asarray(true_labels().dataobj))


@pytest.fixture
def study(tmp_path, calls):
    return Study(tmp_path, "sub-01_T1w")


def path(study, atlas="aparcaseg", ending="nii.gz"):
    return study.output / f"sub-01/anat/sub-01_atlas-{atlas}_desc-T1w_dseg.{ending}"


def voxels(study, atlas="aparcaseg"):
    return np.asarray(nib.load(path(study, atlas)).dataobj)


def edit(study, atlas, old, new):
    data = voxels(study, atlas)
    nib.Nifti1Image(np.where(data == old, new, data), fake_head().affine).to_filename(path(study, atlas))


def assert_holds(study, expected):
    np.testing.assert_array_equal(voxels(study), expected)
    table = read_regions(path(study, ending="tsv"))
    counts = {index: 4**3 * (expected == index).sum() for index in (14, 15, 1002, 2002)}
    assert table["volume_mm3"] == table["counted_mm3"] == pytest.approx(counts)


def test_it_is_written_alone_and_has_group_tables(study, calls):
    assert study.run("participant", *DERIVED) == study.run("participant", *DERIVED) == 0
    assert calls == [["neuromorphometrics", "dkt"]]
    assert_holds(study, EXPECTED)
    assert list(study.output.rglob("sub-*_atlas-*_dseg.nii.gz")) == [path(study)]
    assert study.run("group") == 0 and study.problems() == []
    assert len(study.table("atlas-aparcaseg_volumes")) == 1
    assert "was derived from" in (study.output / "sub-01.html").read_text()


def test_a_finished_folder_gains_the_same_as_one_run_writes(study):
    study.run("participant", *ALL)
    at_once = contents(study.output)
    shutil.rmtree(study.output)
    study.run("participant", "--atlas", "dkt", "neuromorphometrics")
    before = stamps(study.output / "sub-01")
    assert study.run("participant", *DERIVED) == 0
    assert before.items() <= stamps(study.output / "sub-01").items()
    assert contents(study.output) == at_once


@pytest.mark.parametrize(
    ("atlas", "old", "new"),
    [("neuromorphometrics", 100, 0), ("dkt", 1002, 2002)],
)
def test_it_follows_an_edit_of_either_source_and_its_undoing(study, calls, atlas, old, new):
    study.run("participant", *ALL, "--output-spaces", "MNI152NLin2009cAsym")
    ours = path(study, atlas).read_bytes()
    edit(study, atlas, old, new)
    assert study.run("participant") == study.run("participant", *DERIVED) == study.run("group") == 0
    assert len(calls) == 2
    assert_holds(study, np.where(NUMBERS.get(old, old) == EXPECTED, NUMBERS.get(new, new), EXPECTED))
    (warped,) = study.output.rglob("*_atlas-aparcaseg_*Warped_dseg.nii.gz")
    assert NUMBERS.get(old, old) not in nib.load(warped).get_fdata()
    assert atlas in json.loads(path(study, ending="json").read_text())["Warnings"][0]
    path(study, atlas).write_bytes(ours)
    assert study.run("participant") == 0
    assert_holds(study, EXPECTED)


def test_overwriting_a_source_discards_its_edit_here_too(study):
    study.run("participant", *ALL)
    edit(study, "dkt", 1002, 2002)
    assert study.run("participant", *DERIVED, "--overwrite") == 0 and 1002 not in voxels(study)
    assert study.run("participant", "--atlas", "dkt", "--overwrite") == 0
    assert_holds(study, EXPECTED)


@pytest.mark.parametrize("chosen", [(), DERIVED])
def test_the_group_level_removes_one_that_an_edit_has_outdated(study, chosen):
    study.run("participant", *ALL)
    edit(study, "dkt", 1002, 2002)
    assert study.run("group", *chosen) == 0
    assert not list(study.output.glob("sub-01/*/*aparcaseg*")) and ("sub-01", "missing") in study.problems()
    assert study.run("participant", *DERIVED) == 0 and 1002 not in voxels(study)


@pytest.mark.parametrize("level", ["participant", "group"])
def test_its_own_edit_outlasts_that_of_a_source(study, level):
    study.run("participant", *ALL)
    edit(study, "aparcaseg", 14, 15)
    edit(study, "dkt", 1002, 2002)
    assert study.run(level) == study.run("participant", *DERIVED) == 0
    assert_holds(study, np.where(EXPECTED == 14, 15, EXPECTED))


def test_a_source_that_cannot_be_read_is_not_passed_over(study, capsys):
    study.run("participant", "--atlas", "dkt")
    edit(study, "dkt", 1002, 999)
    assert study.run("participant", *DERIVED) == 65
    assert "999" in capsys.readouterr().err and not path(study).exists()


def test_a_changed_scan_does_not_leave_it_behind(study):
    study.run("participant", *DERIVED)
    study.put_scan("sub-01_T1w", fake_head(radius=50))
    assert study.run("participant") == 0
    np.testing.assert_array_equal(voxels(study) > 0, np.asarray(true_labels(50).dataobj) > 0)


def test_a_series_has_it_for_each_session(tmp_path, calls):
    study = Study(tmp_path, "sub-01_ses-1_T1w", "sub-01_ses-2_T1w")
    assert study.run("participant", *DERIVED, "--longitudinal") == study.run("group") == 0
    assert [row["desc"] for row in study.table("atlas-aparcaseg_volumes")] == ["T1wLong"] * 2


def test_a_users_model_of_that_name_is_an_ordinary_one(study, monkeypatch):
    monkeypatch.setattr(labeller, "load_model", lambda folder: fake_model(name="aparcaseg"))
    assert study.run("participant", "--model", study.bids) == study.run("group") == 0
    assert 301 in voxels(study) and "was derived from" not in (study.output / "sub-01.html").read_text()
