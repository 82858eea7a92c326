import errno
import shutil
from pathlib import Path

from tests.study import Study, anat


def test_no_subject_is_dropped_silently(tmp_path):
    study = Study(tmp_path, "sub-done_T1w", "sub-empty_T1w", "sub-later_T1w", "sub-gone_T1w")
    (study.bids / anat("sub-empty_T1w")).write_bytes(b"")
    study.run("participant", "--participant-label", "done", "empty", "gone")
    shutil.rmtree(study.bids / "sub-gone")
    (study.bids / "sub-func" / "func").mkdir(parents=True)
    (study.bids / "participants.tsv").write_text("participant_id\nsub-done\nsub-listed\n")

    assert study.run("group") == 0
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-done"]
    assert study.problems() == [
        ("sub-empty", "failed"),
        ("sub-func", "missing"),
        ("sub-gone", "stale"),
        ("sub-later", "missing"),
        ("sub-listed", "missing"),
    ]
    assert "sub-empty_T1w.nii.gz" in study.table("problems")[0]["reason"]


def test_a_damaged_record_is_refused_and_the_rest_is_finished(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w", "sub-3_T1w")
    study.run("participant")
    next(study.output.glob("sub-1/anat/*atlas*_dseg.json")).write_text("{")
    next(study.output.glob("sub-2/anat/*atlas*_dseg.tsv")).write_text("index\tvolume_mm3\n4\tmany\n")
    assert study.run("group") == 65
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-3"]
    assert {("sub-1", "refused"), ("sub-2", "refused")} <= set(study.problems())


def test_the_default_contrast_is_missing_only_if_it_was_asked_for(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-1_T2w")
    study.run("participant", "--contrasts", "T2w")
    study.run("group")
    assert study.problems() == []
    study.run("group", "--contrasts", "T1w", "T2w")
    assert [row["labelling"] for row in study.table("problems")] == ["sub-1_desc-T1w"]


def test_the_selection_narrows_the_tables(tmp_path):
    study = Study(
        tmp_path, "sub-1_ses-a_acq-x_T1w", "sub-1_ses-a_acq-y_T1w", "sub-1_ses-b_acq-x_T1w", "sub-2_T1w"
    )
    study.run("participant")
    filters = tmp_path / "filter.json"
    filters.write_text('{"t1w": {"acquisition": "x"}}')
    assert (
        study.run("group", "--participant-label", "1", "--session-label", "a", "--bids-filter-file", filters)
        == 0
    )
    assert [(row["session_id"], row["acq"]) for row in study.table("volumes")] == [("ses-a", "x")]
    assert study.problems() == []
    assert study.run("group", "--participant-label", "3") == 18
    assert study.run("group", "--session-label", "c") == 18
    assert len(study.table("volumes")) == 1


def test_a_folder_that_cannot_be_listed_is_refused_and_the_rest_is_finished(tmp_path, monkeypatch):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    study.run("participant")
    iterdir = Path.iterdir

    def forbidding(folder):  # permissions would not stop root
        if folder.parts[-2:] == (study.bids.name, "sub-1"):
            raise PermissionError(errno.EACCES, "Permission denied", str(folder))
        return iterdir(folder)

    monkeypatch.setattr(Path, "iterdir", forbidding)
    assert study.run("group") == 65
    assert study.problems() == [("sub-1", "refused")]
    assert len(study.table("volumes")) == 2


def test_participants_that_are_not_written_as_bids_asks_are_listed_and_named(tmp_path, capsys):
    study = Study(tmp_path, "sub-03_T1w")
    (study.bids / "participants.tsv").write_text("participant_id\n01\nSub-02\nsub-03\nsub_04\n")
    study.run("participant")
    assert study.run("group") == 0
    assert study.problems() == [("sub-01", "missing"), ("sub-02", "missing")]
    log = capsys.readouterr().err
    assert all(f"{cell!r} is" in log for cell in ("01", "Sub-02", "sub_04"))
