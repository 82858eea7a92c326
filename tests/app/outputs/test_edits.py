"""A label map that is corrected in place, as in a viewer."""

import csv
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_fil.cli import main
from bids_fil.io.text import read_table
from tests import fake_cli
from tests.fakes import fake_head
from tests.runs import contents
from tests.study import Study

STEM = "sub-1/anat/sub-1_atlas-fake_desc-T1w_dseg"
RELEASED = Path(__file__).parents[2] / "released/0.3.0"


@pytest.fixture
def study(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr)
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    assert study.run("participant") == 0
    return study


def save_again(path, change=lambda data: data):
    """With another data type and voxel order, as other programs save."""
    image = nib.load(path)
    data = change(np.asarray(image.dataobj).astype(np.float32))
    nib.Nifti1Image(data, image.affine).as_reoriented([[1, -1], [0, 1], [2, 1]]).to_filename(path)
    return data


def edit(study):
    """Give the top of region 100 to region 4."""
    return save_again(
        study.output / f"{STEM}.nii.gz", lambda data: np.where((data == 100) & (np.arange(40) > 30), 4, data)
    )


def volumes(path):
    with path.open() as file:
        return {int(row["index"]): float(row["volume_mm3"]) for row in csv.DictReader(file, delimiter="\t")}


@pytest.mark.parametrize("level", ["participant", "group"])
def test_an_edit_is_recounted_and_redrawn(study, level):
    before, data = contents(study.output), edit(study)
    assert study.run(level) == 0
    assert volumes(study.output / f"{STEM}.tsv") == {n: 64 * (data == n).sum() for n in (4, 11, 100, 301)}
    after = contents(study.output)
    assert after["sub-1/figures/sub-1_desc-T1w_dseg.svg"] != before["sub-1/figures/sub-1_desc-T1w_dseg.svg"]
    assert [b"was edited" in after[f"sub-{n}.html"] for n in (1, 2)] == [True, False]


def test_the_tables_hold_the_latest_edit_and_mark_it(study):
    edit(study)
    study.put_reference("sub-1", "sub-2")
    study.score()
    data = save_again(study.output / f"{STEM}.nii.gz", lambda data: np.where(data == 11, 4, data))
    assert study.score() == 0
    assert float(study.table("volumes")[0]["Left Core"]) == 64 * (data == 4).sum()
    for table in "volumes", "quality", "accuracy", "accuracy_summary":
        assert {(row["participant_id"], row["edited"]) for row in study.table(table)} == {
            ("sub-1", "true"),
            ("sub-2", "false"),
        }
    assert study.problems() == [("sub-1", "edited")]


def test_labels_that_swap_places_are_an_edit_though_no_count_changes(study):
    save_again(study.output / f"{STEM}.nii.gz", lambda data: data[::-1])
    study.run("group")
    assert study.problems() == [("sub-1", "edited")]


def test_saving_again_is_no_edit(study):
    save_again(study.output / f"{STEM}.nii.gz")
    study.run("group")
    assert study.problems() == []
    assert study.run("participant", "--refinements", "0") == 0
    assert json.loads((study.output / f"{STEM}.json").read_text())["Recipe"]["Refinements"] == 0


UPSETS = {
    "other refinements": (lambda study: None, ["--refinements", "0"], 0),
    "a lost tissue map": (lambda study: next(study.output.glob("sub-1/anat/*GM*")).unlink(), [], 0),
    "a changed scan": (lambda study: study.put_scan("sub-1_T1w", fake_head(radius=40)), [], 65),
    "a damaged scan": (lambda study: (study.bids / "sub-1/anat/sub-1_T1w.nii.gz").write_bytes(b"x"), [], 65),
    "a lost sidecar": (lambda study: (study.output / f"{STEM}.json").unlink(), [], 0),
    "a lost table": (lambda study: (study.output / f"{STEM}.tsv").unlink(), [], 0),
    "too little memory": (lambda study: None, ["--save", "confidence", "--mem-gb", "0.1"], 65),
}


@pytest.mark.parametrize("upset", UPSETS)
def test_an_edit_survives_whatever_else_changes(study, upset):
    edit(study)
    edited, (cause, options, code) = (study.output / f"{STEM}.nii.gz").read_bytes(), UPSETS[upset]
    cause(study)
    for _ in range(2):
        assert study.run("participant", "--participant-label", "1", *options) == code
        assert (study.output / f"{STEM}.nii.gz").read_bytes() == edited


def test_further_outputs_are_added_beside_an_edit_and_overwrite_discards_it(study):
    original, data = contents(study.output / "sub-1"), edit(study)
    assert study.run("participant", "--save", "confidence") == 0
    assert list(study.output.glob("sub-1/anat/*Confidence*"))
    assert (
        volumes(study.output / f"{STEM}.tsv")[4]
        == 64 * (data == 4).sum()
        == 64 * (nib.load(study.output / f"{STEM}.nii.gz").get_fdata() == 4).sum()
    )
    assert study.run("participant", "--overwrite") == 0
    assert (
        original["anat/sub-1_atlas-fake_desc-T1w_dseg.nii.gz"]
        == (study.output / f"{STEM}.nii.gz").read_bytes()
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda d: d + 0.5, "whole label"), (lambda d: d * 2, "lacks"), (lambda d: d[1:], "grid")],
)
def test_an_unusable_edit_is_named_kept_and_left_out(study, change, cause):
    save_again(study.output / f"{STEM}.nii.gz", change)
    edited = contents(study.output / "sub-1")
    assert study.run("participant") == study.run("group") == 65
    assert cause in study.table("problems")[0]["reason"]
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-2"]
    assert contents(study.output / "sub-1") == edited


@pytest.mark.parametrize("edited", [False, True])
def test_an_edit_is_noticed_in_a_folder_of_release_0_3(tmp_path, edited):
    output = shutil.copytree(RELEASED / "labels", tmp_path / "labels")
    (path,) = output.glob("sub-01/anat/*atlas-*_desc-T1w_dseg.nii.gz")
    data = save_again(path, lambda data: np.where(edited & (data == 32), 48, data))
    saved = path.read_bytes()
    assert main([str(RELEASED / "raw"), str(output), "group"]) == 0
    (row,) = read_table(output / "group/volumes.tsv")
    assert float(row["left hippocampus"]) == pytest.approx(64 * (data == 48).sum())
    assert row["edited"] == str(edited).lower()
    if edited:
        assert main([str(RELEASED / "raw"), str(output), "participant", "--participant-label", "01"]) == 0
        assert path.read_bytes() == saved
