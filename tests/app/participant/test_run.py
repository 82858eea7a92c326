"""What a run writes, and what it does with scans that it cannot label."""

import csv
import dataclasses
import json
import subprocess

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from bids_fil.app.outputs.atlases import read_atlases
from bids_fil.app.outputs.records import read_subject
from bids_fil.io.read import read_scan
from tests.fakes import (
    AFFINE,
    LOOKUP,
    SHAPE,
    fake_head,
    fake_labelling,
    fake_labellings,
    fake_model,
    write_dataset,
)
from tests.runs import TOOLS, contents, labels, run, t1w

ANAT = "sub-01/ses-1/anat/sub-01_ses-1"
EVERY_ENTITY = "sub-02/anat/sub-02_task-a_acq-b_ce-c_rec-d_run-01_echo-1_part-mag_chunk-1"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A run with every output, in the dataset's own derivatives folder. sub-03 fails."""
    raw = tmp_path_factory.mktemp("study") / "raw données"
    write_dataset(raw, f"{ANAT}_PDT2.nii.gz", f"{EVERY_ENTITY}_T1w.nii", t1w("03"))
    fake_head().as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(raw / f"{ANAT}_T1w.nii.gz")
    (raw / t1w("03")).write_bytes(b"")
    before, out = contents(raw), raw / "derivatives/bids-fil"
    save = ("--save", "confidence", "corrected", "transforms")
    assert run(raw, out, "--contrasts", "T1w", "T2w+PDw", *save) == 65
    assert {
        name: data for name, data in contents(raw).items() if not name.startswith("derivatives/")
    } == before
    return raw, out


def test_official_validator_finds_no_error(study):
    result = subprocess.run(
        [TOOLS / "bids-validator-deno", "--json", study[1]], capture_output=True, text=True
    )
    report = json.loads(result.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert report["summary"]["totalFiles"] > 30


def test_pybids_finds_the_labels_under_their_scans_entities(study):
    layout = BIDSLayout(study[1], validate=False, is_derivative=True)
    (found,) = layout.get(
        atlas="fake", suffix="dseg", extension=".nii.gz", acquisition="b", run=1, desc="T1w"
    )
    assert found.relpath == f"{EVERY_ENTITY}_atlas-fake_desc-T1w_dseg.nii.gz"
    assert found.get_metadata()["Sources"] == [f"bids:raw:{EVERY_ENTITY}_T1w.nii"]
    assert layout.description["DatasetLinks"] == {"raw": study[0].as_uri()}


@pytest.mark.parametrize(
    ("ending", "by_position"),
    [
        ("atlas-fake_desc-T1w_dseg", [0, 4, 11, 100, 301]),
        ("seg-tissue_desc-T1w_dseg", [0, 2, 2, 1, 1]),
        ("label-GM_desc-T1w_probseg", [0, 0, 0, 1, 1]),
        ("label-WM_desc-T1w_probseg", [0, 1, 1, 0, 0]),
        ("label-CSF_desc-T1w_probseg", [0, 0, 0, 0, 0]),
        ("label-brain_desc-T1w_mask", [0, 1, 1, 1, 1]),
        ("atlas-fake_desc-T1wConfidence_probseg", [1, 0.8, 0.8, 0.8, 0.8]),
    ],
)
def test_images_lie_on_the_scans_own_grid(study, ending, by_position):
    scan, image = nib.load(study[0] / f"{ANAT}_T1w.nii.gz"), nib.load(study[1] / f"{ANAT}_{ending}.nii.gz")
    np.testing.assert_array_equal(image.affine, scan.affine)
    np.testing.assert_allclose(image.get_fdata(), np.take(by_position, np.asarray(scan.dataobj) // 100), 1e-6)
    assert image.get_fdata().max() <= max(by_position)


def test_each_corrected_scan_comes_from_its_own_source(study):
    both = nib.load(study[0] / f"{ANAT}_PDT2.nii.gz").get_fdata()
    for frame, contrast in enumerate(["PDw", "T2w"]):
        corrected = nib.load(study[1] / f"{ANAT}_desc-T2wPDwCorrected_{contrast}.nii.gz")
        np.testing.assert_allclose(corrected.get_fdata(), both[..., frame] / 2, 1e-6)


def test_volumes_count_the_voxels_of_the_label_map(study):
    stem = study[1] / f"{ANAT}_atlas-fake_desc-T1w_dseg"
    label_map = nib.load(f"{stem}.nii.gz").get_fdata()
    rows = list(csv.reader(stem.with_suffix(".tsv").read_text().splitlines(), delimiter="\t"))
    assert rows[0][7:] == ["grey_matter_mm3", "thickness_mm", "area_mm2"]
    assert [row[:7] for row in rows] == [
        ["index", "name", "volume_mm3", "counted_mm3", "quality_score", "lesion_mm3", "color"],
        *(
            [str(r.index), r.name, *[str(64 * (label_map == r.index).sum())] * 2, "0.9", "n/a", r.color]
            for r in LOOKUP.regions
        ),
    ]


def test_results_and_failures_are_read_back(study):
    out = study[1]
    first, joint = read_subject(out, "01").finished
    assert joint.sidecar.contrasts == ("T2w", "PDw")
    assert first.sidecar.scan_digests == (read_scan(fake_head()).digest,)
    assert first.files.stored_fit.read_bytes() == fake_labelling([read_scan(fake_head())]).head.stored_fit
    assert read_atlases(out)[0].lookup == LOOKUP
    (failure,) = read_subject(out, "03").failures
    assert "sub-03_T1w.nii.gz: the file is empty" in failure.message
    assert "the file is empty" in (out / "sub-03.html").read_text()
    assert all(str(one.name) in (out / "sub-01.html").read_text() for one in (first, joint))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"FormatVersion": 2}, "Upgrade bids-fil"),
        ({"Quality": 3}, "Quality"),
        ({"Entities": {"sub": "02"}}, "renamed or moved"),
        ({"Entities": {}}, "renamed or moved"),
    ],
)
def test_damaged_sidecar_is_reported_and_redone(tmp_path, change, cause):
    raw, out = write_dataset(tmp_path / "raw", t1w("01")), tmp_path / "out"
    run(raw, out)
    sidecar = out / labels("01").replace(".nii.gz", ".json")
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | change))
    results = read_subject(out, "01")
    assert not results.finished
    assert cause in results.damaged[0]
    assert run(raw, out) == 0
    assert read_subject(out, "01").finished


def test_sidecar_holds_warnings_and_marks_a_training_scan(tmp_path, capsys):
    def doubtful(scans, model, **settings):
        (labelling,) = fake_labellings(scans, model, **settings)
        quality = dict.fromkeys(labelling.quality, float("nan"))
        head = dataclasses.replace(labelling.head, warnings=("<b>little</b> contrast",), quality=quality)
        regions = dataclasses.replace(labelling.parcellation, mean_confidence=float("nan"))
        return [dataclasses.replace(labelling, head=head, parcellation=regions)]

    raw, out = write_dataset(tmp_path / "raw", t1w("01"), t1w("02")), tmp_path / "out"
    model = fake_model(training_digests=frozenset([read_scan(raw / t1w("02")).digest]))
    assert run(raw, out, "-q", label_scans=doubtful, load_atlas=lambda name: model) == 0
    sidecars = [json.loads(path.read_text()) for path in sorted(out.rglob("sub-*_atlas-*_dseg.json"))]
    assert [sidecar["InTrainingSet"] for sidecar in sidecars] == [False, True]
    assert sidecars[0]["Warnings"] == ["<b>little</b> contrast"]
    assert set(sidecars[0]["Quality"].values()) == {None}
    assert "&lt;b&gt;little" in (out / "sub-01.html").read_text()
    assert [line.split()[2] for line in capsys.readouterr().err.splitlines()] == ["WARNING"] * 2


def unlink_content(path):
    path.unlink()
    path.symlink_to("../../.git/annex/objects/absent.nii.gz")


def write_noise(path):
    nib.Nifti1Image(np.random.default_rng(0).random(SHAPE), AFFINE).to_filename(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "sub-01_T1w.nii.gz"),
        (unlink_content, "datalad get"),
        (write_noise, "does not look like a head"),
    ],
)
def test_refused_scan_does_not_stop_the_others(tmp_path, capsys, spoil, cause):
    raw, out = write_dataset(tmp_path / "raw", t1w("01"), t1w("02")), tmp_path / "out"
    spoil(raw / t1w("01"))
    assert run(raw, out, "-v") == 65
    log = capsys.readouterr().err
    assert cause in log
    assert "Traceback" not in log
    assert list(contents(out / "sub-01")) == ["log/sub-01_desc-T1w_failure.json"]
    assert (out / labels("02")).exists()


def test_bug_in_one_scan_does_not_stop_the_others(tmp_path):
    def fragile(scans, model, **settings):
        return fake_labellings(scans, model, **settings) if "sub-02" in scans[0].name else 1 / 0

    raw, out = write_dataset(tmp_path / "raw", t1w("01"), t1w("02")), tmp_path / "out"
    assert run(raw, out, label_scans=fragile) == 65
    assert "ZeroDivisionError" in read_subject(out, "01").failures[0].message
    assert (out / labels("02")).exists()


def test_job_that_cannot_fit_is_refused_before_its_scan_is_read(tmp_path, capsys):
    raw, out = write_dataset(tmp_path / "raw", t1w("01")), tmp_path / "out"
    assert run(raw, out, "--mem-gb", "0.1", read_masked=pytest.fail) == 65
    assert "needs about 0.2 GB of memory, and --mem-gb allows 0.1 GB" in capsys.readouterr().err


def test_model_is_loaded_once_from_the_given_folder(tmp_path):
    raw, loaded = write_dataset(tmp_path / "raw", t1w("01"), t1w("02")), []
    run(
        raw,
        tmp_path / "out",
        "--model",
        tmp_path,
        load_model=lambda path: loaded.append(path) or fake_model(),
    )
    assert loaded == [tmp_path]


def test_a_dot_in_a_label_is_an_invalid_name_that_can_be_labelled_regardless(tmp_path, capsys):
    raw = write_dataset(tmp_path / "raw", *(f"sub-01/anat/sub-01_acq-0.{n}mm_T1w.nii.gz" for n in (7, 8)))
    assert run(raw, tmp_path / "out") == 16
    assert "not a valid BIDS name" in capsys.readouterr().err
    assert run(raw, tmp_path / "out", "--skip-bids-validation") == 0
    assert [one.sidecar.entities["acq"] for one in read_subject(tmp_path / "out", "01").finished] == [
        "0p7mm",
        "0p8mm",
    ]


@pytest.mark.parametrize(
    ("switch", "code"), [("false", 18), (False, 18), ("True", 0), (True, 0), ("perhaps", 65)]
)
def test_regex_search_means_what_it_says(tmp_path, switch, code):
    raw = write_dataset(tmp_path / "raw", "sub-01/anat/sub-01_acq-mprage2_T1w.nii.gz")
    (tmp_path / "filter.json").write_text(
        json.dumps({"t1w": {"acquisition": "mprage", "regex_search": switch}})
    )
    assert run(raw, tmp_path / "out", "--bids-filter-file", tmp_path / "filter.json") == code
