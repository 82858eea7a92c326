"""Inputs other than raw scans of the validated contrasts."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from bidsschematools.schema import load_schema

from bids_fil.app.options import SUFFIXES
from tests import fake_cli
from tests.fakes import LOOKUP, fake_head, write_dataset
from tests.runs import REPOSITORY
from tests.study import Study, true_labels
from tests.validator import validator_issues

MNI = "space-MNI152NLin2009cAsym_res-2"


@pytest.fixture(autouse=True)
def fakes(monkeypatch):
    fake_cli.install(monkeypatch.setattr)


def dataset(root, kind, *stems):
    study = Study(root, *stems)
    description = {"Name": "Outputs", "BIDSVersion": "1.4.0", "DatasetType": kind}
    (study.bids / "dataset_description.json").write_text(json.dumps(description))
    return study


@pytest.fixture
def fmriprep(tmp_path):
    endings = "desc-preproc_T1w", "desc-brain_T1w", "desc-brain_mask", "dseg", "label-GM_probseg"
    return dataset(
        tmp_path, "derivative", *(f"sub-01_{space}{end}" for space in ("", f"{MNI}_") for end in endings)
    )


def labelled(study):
    sidecars = sorted(study.output.glob("sub-*/anat/*atlas*_dseg.json"))
    return {path.name: json.loads(path.read_text())["Sources"][0].rpartition("/")[2] for path in sidecars}


def with_filter(study, **query):
    (path := study.bids.parent / "filter.json").write_text(json.dumps({"t1w": query}))
    return "--bids-filter-file", path


def test_the_native_preprocessed_scan_alone_is_labelled_and_without_a_warning(fmriprep, capsys):
    assert fmriprep.run("participant") == fmriprep.run("group") == 0
    assert labelled(fmriprep) == {"sub-01_atlas-fake_desc-T1w_dseg.json": "sub-01_desc-preproc_T1w.nii.gz"}
    assert "WARNING" not in capsys.readouterr().err


def test_a_filter_chooses_another_desc(fmriprep):
    assert fmriprep.run("participant", *with_filter(fmriprep, desc="brain")) == 0
    assert list(labelled(fmriprep).values()) == ["sub-01_desc-brain_T1w.nii.gz"]


def test_a_scan_in_a_templates_space_is_marked_and_in_no_table_of_volumes(fmriprep):
    assert fmriprep.run("participant") == 0
    assert fmriprep.run("participant", *with_filter(fmriprep, space="MNI152NLin2009cAsym", res=2)) == 0
    name = "sub-01_space-MNI152NLin2009cAsym_atlas-fake_res-2_desc-T1w_dseg.json"
    assert labelled(fmriprep)[name] == f"sub-01_{MNI}_desc-preproc_T1w.nii.gz"
    assert (
        json.loads((fmriprep.output / "sub-01/anat" / name).read_text())["TemplateSpace"]
        == "MNI152NLin2009cAsym"
    )
    assert fmriprep.run("group") == 0
    assert [row["space"] for table in ("volumes", "totals") for row in fmriprep.table(table)] == ["n/a"] * 2
    assert fmriprep.table("replicability") == []
    assert fmriprep.problems() == [("sub-01", "resized")]
    assert validator_issues(fmriprep.output, "error") == []


def test_qsipreps_scan_is_native_though_its_name_has_a_space(tmp_path):
    study = dataset(
        tmp_path, "derivative", "sub-01_space-ACPC_desc-preproc_T1w", f"sub-01_{MNI}_desc-preproc_T1w"
    )
    assert study.run("participant") == study.run("group") == 0
    assert [row["space"] for row in study.table("volumes")] == ["ACPC"]


def test_a_scan_in_two_spaces_of_its_own_size_counts_once(tmp_path):
    study = dataset(tmp_path, "derivative", *(f"sub-01_space-{s}_desc-preproc_T1w" for s in ("ACPC", "orig")))
    assert study.run("participant") == 0
    assert list(labelled(study).values()) == ["sub-01_space-orig_desc-preproc_T1w.nii.gz"]
    assert study.run("participant", *with_filter(study, space="ACPC")) == study.run("group") == 0
    assert [row["space"] for row in study.table("volumes")] == ["orig"]
    assert study.table("replicability") == []
    assert study.problems() == [("sub-01", "copy")]


def test_a_warped_scan_is_no_partner_of_a_native_one(fmriprep, capsys):
    fmriprep.put_scan("sub-01_desc-preproc_T2w", fake_head())
    warped = with_filter(fmriprep, space="MNI152NLin2009cAsym")
    assert fmriprep.run("participant", *warped, "--contrasts", "T2w+T1w", "T1w+T2w") == 18
    log = capsys.readouterr().err
    assert "no selected T1w scan lies in its space (native)" in log
    assert "no selected T2w scan lies in its space (MNI152NLin2009cAsym)" in log


def test_a_native_mask_is_named_when_a_warped_scan_is_labelled(fmriprep, capsys):
    fmriprep.put_scan("sub-01_label-lesion_roi", fake_head())
    assert fmriprep.run("participant", *with_filter(fmriprep, space="MNI152NLin2009cAsym")) == 0
    assert "roi.nii.gz: not used, because it lies in the native space" in capsys.readouterr().err


def test_a_chosen_session_gets_a_hint_if_the_scans_lie_above_it(fmriprep, capsys):
    (fmriprep.bids / "sub-01/ses-1/func").mkdir(parents=True)
    assert fmriprep.run("participant", "--session-label", "1") == 18
    assert "sub-01/anat belongs to no session" in capsys.readouterr().err


def test_the_recipe_in_the_docs_gives_each_regions_time_series(fmriprep, monkeypatch):
    page = (REPOSITORY / "docs/derivatives.md").read_text(encoding="utf-8")
    query, script = (re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("json", "python"))
    root = fmriprep.bids.parent
    fmriprep.bids, fmriprep.output = fmriprep.bids.rename(root / "fmriprep"), root / "labels"
    assert fmriprep.run("participant", *with_filter(fmriprep, **json.loads(query)["t1w"])) == 0
    truth, signals = true_labels(), np.random.default_rng(0).normal(100, 5, (max(LOOKUP.indices) + 1, 20))
    (fmriprep.bids / "sub-01/func").mkdir()
    bold = nib.Nifti1Image(signals[truth.dataobj].astype("f4"), truth.affine)
    bold.to_filename(fmriprep.bids / f"sub-01/func/sub-01_task-rest_{MNI}_desc-preproc_bold.nii.gz")
    monkeypatch.chdir(root)
    exec(script.replace("neuromorphometrics", "fake"), variables := {})
    for region in LOOKUP.regions:
        np.testing.assert_allclose(variables["series"][region.name], signals[region.index], rtol=1e-4)


def test_every_anatomical_suffix_of_bids_can_be_named():
    rules = load_schema().rules.files.raw.anat.values()
    assert set(SUFFIXES) == {suffix for rule in rules for suffix in rule.suffixes} - {"defacemask"}


def test_other_suffixes_are_labelled_when_asked_for_and_with_a_warning(tmp_path, capsys):
    study = Study(tmp_path, "sub-01_T1w", "sub-01_T2starw", "sub-01_inv-1_MP2RAGE", "sub-01_inv-2_MP2RAGE")
    assert study.run("participant") == 0
    assert len(labelled(study)) == 1
    others = "--contrasts", "t2starw", "MP2RAGE", "T1w+MP2RAGE", "--save", "corrected"
    assert study.run("participant", *others) == study.run("group") == 0
    assert (study.output / "sub-01/anat/sub-01_acq-inv2_inv-2_desc-MP2RAGECorrected_MP2RAGE.nii.gz").exists()
    assert "Labelling T2starw scans has not been validated" in capsys.readouterr().err
    rows = {(row["desc"], row["acq"]) for row in study.table("volumes")}
    assert rows == {("MP2RAGE", "inv1"), ("MP2RAGE", "inv2")} | {
        (desc, "n/a") for desc in ("T1w", "T2starw", "T1wMP2RAGE")
    }
    assert validator_issues(study.output, "error") == []


@pytest.mark.parametrize("raw", ["rawbids", "sourcedata/raw"])
def test_a_study_gets_a_hint_where_its_raw_data_are(tmp_path, capsys, raw):
    study = dataset(tmp_path, "study")
    write_dataset(study.bids / raw, "sub-01/anat/sub-01_T1w.nii.gz")
    assert study.run("participant") == 18
    assert f"seem to be in {study.bids / raw}" in capsys.readouterr().err
