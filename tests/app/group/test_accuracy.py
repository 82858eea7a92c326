import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import distance

from bids_fil.app.participant import labeller
from bids_fil.io.read import read_scan
from tests.fakes import LOOKUP, fake_head, fake_model
from tests.study import TABLE, Study, anat, true_labels


def expected_dice(radius):
    """Dice by index between the maps of the usual head and of another."""
    ours, theirs = (np.asarray(true_labels(size).dataobj).ravel() for size in (60, radius))
    return {index: 1 - distance.dice(ours == index, theirs == index) for index in LOOKUP.indices}


def means(study):
    return {
        row["group"]: float(row["dice"]) for row in study.table("summary") if row["analysis"] == "accuracy"
    }


def test_dice_is_averaged_over_the_scored_regions_of_each_map_and_then_over_scans(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    study.run("participant")
    table = TABLE.replace("Right Core\tnon-cortical", "Right Core\tn/a")
    study.put_reference("sub-1", image=true_labels(50).as_reoriented([[1, -1], [0, 1], [2, 1]]))
    partial = true_labels(56)
    partial.dataobj[partial.dataobj == 301] = 0
    study.put_reference("sub-2_desc-manual", image=partial, table=table)
    assert study.score() == 0

    first, second = expected_dice(50), expected_dice(56)
    found = {
        (row["participant_id"], int(row["index"])): float(row["dice"]) for row in study.table("accuracy")
    }
    assert found == pytest.approx(
        {("sub-1", index): first[index] for index in (4, 100, 301)}
        | {("sub-2", index): second[index] for index in (4, 100)}
    )
    assert means(study) == pytest.approx(
        {
            "overall": ((first[4] + first[100] + first[301]) / 3 + (second[4] + second[100]) / 2) / 2,
            "non-cortical": (first[4] + second[4]) / 2,
            "cortical": ((first[100] + first[301]) / 2 + second[100]) / 2,
        }
    )


def test_a_training_scan_is_flagged_and_left_out_of_the_means(tmp_path, monkeypatch):
    study = Study(tmp_path, "sub-seen_T1w", "sub-new_T1w")
    model = fake_model(training_digests=frozenset([read_scan(study.bids / anat("sub-seen_T1w")).digest]))
    monkeypatch.setattr(labeller, "load_atlas", lambda _: model)
    study.run("participant")
    study.put_reference("sub-seen")
    study.put_reference("sub-new", image=true_labels(50))
    study.score()
    flags = {row["participant_id"]: row["in_training_set"] for row in study.table("accuracy")}
    assert flags == {"sub-seen": "true", "sub-new": "false"}
    assert means(study)["overall"] == pytest.approx(np.mean(list(expected_dice(50).values())))


def test_maps_that_cannot_be_scored_are_listed_and_the_rest_is_finished(tmp_path):
    study = Study(tmp_path, "sub-good_T1w", "sub-grid_T1w", "sub-value_T1w")
    study.run("participant")
    study.put_reference("sub-good", "sub-good_ses-2")
    study.put_reference("sub-grid", image=true_labels().slicer[::2])
    stray = true_labels()
    stray.dataobj[0, 0, 0] = 77
    study.put_reference("sub-value", image=stray)
    assert study.score() == 65
    assert study.problems() == [("sub-good", "missing"), ("sub-grid", "refused"), ("sub-value", "refused")]
    assert means(study)["overall"] == 1


def test_a_map_that_was_put_on_the_grid_is_scored_with_a_warning(tmp_path):
    study = Study(tmp_path, "sub-1_T1w")
    study.run("participant")
    labels, shift = true_labels(), nib.affines.from_matvec(np.eye(3), [1, 0, 0])
    study.put_reference("sub-1", image=nib.Nifti1Image(labels.dataobj, shift @ labels.affine))
    assert study.score() == 0
    assert study.problems() == [("sub-1", "warning")]
    assert means(study)["overall"] == 1


def test_another_contrast_is_aligned_to_the_map(tmp_path):
    study = Study(tmp_path, "sub-1_T1w")
    head = fake_head(seed=1).slicer[2:]
    study.put_scan(
        "sub-1_T2w",
        nib.Nifti1Image(head.dataobj, nib.affines.from_matvec(np.eye(3), [12, 0, 8]) @ head.affine),
    )
    study.run("participant", "--contrasts", "T1w", "T2w")
    study.put_reference("sub-1")
    assert study.score() == 0
    rows = study.table("accuracy")
    assert {(row["desc"], row["resliced"]) for row in rows} == {("T1w", "false"), ("T2w", "true")}
    assert min(float(row["dice"]) for row in rows) > 0.95


def test_another_protocol_is_refused(tmp_path, capsys):
    study = Study(tmp_path, "sub-1_T1w")
    study.run("participant")
    study.put_reference("sub-1", table="index\tname\n1017\tHippocampus\n")
    assert study.score() == 65
    assert "--train" in capsys.readouterr().err
