import nibabel as nib
import numpy as np
import pytest

from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import find_jobs, warn_of_unused_masks
from bids_fil.app.options import Options
from bids_fil.io.text import read_table
from tests import fake_cli
from tests.fakes import AFFINE, SHAPE
from tests.study import Study, anat, true_labels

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


def test_a_mask_whose_values_are_all_low_is_named(study, capsys):
    put_mask(study, data=LESION / 255)
    assert study.run("participant") == 0
    assert "not used, because no value reaches 0.5" in capsys.readouterr().err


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


def test_a_mask_of_no_scan_is_named_at_both_levels(study, capsys):
    put_mask(study, "sub-1_run-3")
    assert study.run("participant", "--contrasts", "T1w") == 0
    assert "sub-1_run-3_label-lesion_roi.nii.gz: not used" in capsys.readouterr().err
    assert study.run("group") == 0
    assert study.problems() == [("sub-1", "warning")]


def test_both_masks_of_a_set_are_used_and_a_change_of_the_second_is_noticed(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr)
    study, second = Study(tmp_path, "sub-1_T1w", "sub-1_T2w"), np.roll(LESION, -7, axis=2)
    put_mask(study, "sub-1_T1w")
    put_mask(study, "sub-1_T2w", second)
    assert study.run("participant", "--contrasts", "T1w+T2w") == study.run("group") == 0
    rows = read_table(study.output / "sub-1/anat/sub-1_atlas-fake_desc-T1wT2w_dseg.tsv")
    under = np.asarray(true_labels().dataobj)[(LESION | second) == 1]
    assert [float(row["lesion_mm3"]) for row in rows] == [64 * (under == int(r["index"])).sum() for r in rows]
    assert study.problems() == []
    put_mask(study, "sub-1_T2w", 0 * second)
    study.run("group")
    assert study.problems() == [("sub-1", "stale")]


def chosen(root, files, **options):
    """Return the one job of a dataset, whose files discovery has no need to open."""
    for file in files:
        path = root / (file if "/" in file else anat(f"sub-1_{file}"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    dataset = Dataset(root, strict=False)
    (job,) = find_jobs(dataset, "1", Options(root, root / "out", **options))
    warn_of_unused_masks(dataset, "1", [job])
    return job


@pytest.mark.parametrize(
    ("mask", "drawn_on", "is_own"),
    [
        ("label-L_mask", ["FLAIR"], True),
        ("label-lesion_mask", ["FLAIR"], True),
        ("desc-lesion_mask", ["FLAIR"], True),
        ("space-orig_label-lesion_roi", ["FLAIR"], True),
        ("label-L_desc-T1lesion_mask", [], True),
        ("space-T1w_label-L_mask", [], True),
        ("FLAIR_label-lesion_roi", ["FLAIR"], False),
        ("space-FLAIR_label-L_mask", ["FLAIR"], False),
        ("acq-3d_desc-lesion_mask", ["FLAIR"], False),
        ("label-L_desc-T2FLAIRlesion_mask", ["FLAIR"], False),
    ],
)
def test_a_masks_name_says_which_scan_it_was_drawn_on(tmp_path, caplog, mask, drawn_on, is_own):
    (found,) = chosen(tmp_path, ["T1w", "acq-3d_FLAIR", mask]).masks
    assert (found.source.name, found.is_own) == (f"sub-1_{mask}.nii.gz", is_own)
    assert [scan.name for scan in found.drawn_on] == [f"sub-1_acq-3d_{one}.nii.gz" for one in drawn_on]
    assert "not used" not in caplog.text


ABOVE = "sub-1/anat/sub-1_label-lesion_roi.nii.gz"


def test_a_mask_above_the_only_session_is_used(tmp_path):
    assert chosen(tmp_path, ["ses-a_T1w", ABOVE], sessions=("a",)).mask_files == (ABOVE,)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (["ses-b_T1w", ABOVE], "anat folder of the session that it was drawn on"),
        (["ses-a_lesion_mask"], "end it in _label-L_mask"),
        (["ses-a_label-WMH_probseg"], "end it in _label-L_mask"),
        (["ses-a_space-MNI152Lin_label-L_mask"], "it lies in space-MNI152Lin"),
        (["ses-a_space-T2w_label-L_mask"], "fits no scan"),
        (["ses-a_FLAIR", "ses-a_T1w_label-L_mask", "ses-a_FLAIR_label-L_mask"], "merge it"),
        (["ses-a_label-lesion_roi", "ses-a_label-L_mask"], "merge it"),
        (["sub-1/ses-a/dwi/sub-1_ses-a_label-L_mask.nii"], "copy or link it"),
        (["derivatives/manual/sub-1/ses-a/anat/sub-1_ses-a_label-L_mask.nii"], "copy or link it"),
    ],
)
def test_a_mask_that_is_not_used_is_named_with_the_reason(tmp_path, caplog, files, cause):
    job = chosen(tmp_path, ["ses-a_T1w", *files], sessions=("a",))
    (warning,) = [message for message in caplog.messages if "not used" in message]
    assert files[-1] in warning.partition(":")[0]
    assert cause in warning
    assert not any(files[-1] in mask for mask in job.mask_files)


def test_other_sessions_masks_and_other_kinds_of_mask_get_no_warning(tmp_path, caplog):
    files = ["ses-a_T1w", "ses-a_desc-brain_mask", "ses-b_T1w", "ses-b_label-L_mask"]
    files.append("sub-1/ses-a/dwi/sub-1_ses-a_acq-stroke_dwi.nii.gz")
    assert chosen(tmp_path, files, sessions=("a",)).masks == ()
    assert "not used" not in caplog.text
