"""``--longitudinal`` at both levels, with a labeller that takes each session as it is."""

import signal

import nibabel as nib
import numpy as np
import pytest

from bids_fil.app.participant import labeller
from tests import fake_cli
from tests.browser import open_page
from tests.fakes import fake_atlas, fake_head, fake_series
from tests.runs import finish, stamps, start
from tests.study import Study, anat, true_labels

LONG = "participant", "--longitudinal"
NO_HEAD = nib.Nifti1Image(fake_head().get_fdata() % 50, fake_head().affine)


@pytest.fixture
def series(monkeypatch):
    """The files of each series that was labelled."""
    calls = []

    def label(sessions, *args, **settings):
        calls.append([read()[0].name.removesuffix("_T1w.nii.gz") for read in sessions])
        return fake_series(sessions, *args, **settings)

    fake_cli.install(monkeypatch.setattr, fake_atlas)
    monkeypatch.setattr(labeller, "label_series", label)
    return calls


@pytest.fixture
def study(tmp_path, series):
    return Study(tmp_path, "sub-01_ses-2_T1w", "sub-01_ses-10_T1w", "sub-02_ses-2_T1w")


def shell(radius):
    return 64 * (np.asarray(true_labels(radius).dataobj) == 100).sum()


def change(study, table="change"):
    return {
        row["participant_id"]: row
        for row in study.table(table)
        if "lh" in row["name"] or row["index"] == "100"
    }


def test_a_new_session_redoes_that_person_alone_and_no_separate_labelling(study, series):
    assert study.run("participant") == study.run(*LONG) == study.run(*LONG) == 0
    assert series == [["sub-01_ses-10", "sub-01_ses-2"], ["sub-02_ses-2"]]
    before = stamps(study.output)
    study.put_scan("sub-01_ses-3_T1w", fake_head(56))
    assert study.run(*LONG) == 0
    assert series[2:] == [["sub-01_ses-10", "sub-01_ses-2", "sub-01_ses-3"]]
    changed = {path for path, _ in stamps(study.output).items() - before.items()}
    assert all(
        path == "sub-01.html" or (path.startswith("sub-01/") and "T1wLong" in path) for path in changed
    )
    assert not list(study.output.glob("*/.*"))


def test_two_atlases_at_once_keep_their_own_work(study, monkeypatch):
    def with_another_run(sessions, models, folder, **settings):
        (folder / "work").touch()
        if models[0].name != "dkt":
            assert study.run(*LONG, "--atlas", "dkt", "--participant-label", "01") == 0
        assert (folder / "work").exists()
        return fake_series(sessions, models, folder, **settings)

    monkeypatch.setattr(labeller, "label_series", with_another_run)
    assert study.run(*LONG, "--participant-label", "01") == 0
    assert len(list(study.output.glob("sub-01/*/anat/*atlas*_dseg.json"))) == 4


@pytest.mark.parametrize("work_dir", [False, True])
def test_the_work_of_a_killed_run_is_removed_wherever_it_lies(study, tmp_path, work_dir):
    options = "--longitudinal", *(["-w", tmp_path / "work"] * work_dir)
    assert finish(start(study.bids, study.output, *options, FAKE_KILL_IN_SERIES="1"))[0] == -signal.SIGKILL
    assert list(tmp_path.rglob("visit"))
    study.output = study.output.rename(tmp_path / "moved")
    assert study.run("group", "--participant-label", "01") == 0
    assert not list(tmp_path.rglob("visit"))


def test_a_refused_scan_stops_no_other_and_costs_a_second_run_nothing(study, series, capsys):
    study.put_scan("sub-01_ses-3_T1w", NO_HEAD)
    study.put_scan("sub-01_ses-4_T1w", NO_HEAD)
    (study.bids / anat("sub-01_ses-4_T1w")).write_bytes(b"")
    assert study.run(*LONG) == 65
    capsys.readouterr()
    assert study.run(*LONG) == 65
    assert "sub-01_ses-3_T1w.nii.gz: does not look like a head" in capsys.readouterr().err
    assert len(series) == 2
    assert study.run("group") == 0
    assert study.problems() == [("sub-01", "failed")] * 2 + [("sub-01", "untimed")]
    assert change(study)["sub-01"]["sessions"] == "2"


def test_a_missing_file_or_a_further_atlas_rewrites_nothing_else(study, series):
    study.run(*LONG)
    (study.output / "sub-01/ses-2/anat/sub-01_ses-2_label-GM_desc-T1wLong_probseg.nii.gz").unlink()
    other = stamps(study.output / "sub-01/ses-10")
    assert study.run(*LONG) == study.run(*LONG, "--atlas", "dkt") == study.run("group") == 0
    assert all(len(names) == 2 for names in series if "sub-01_ses-2" in names)
    assert other.items() <= stamps(study.output / "sub-01/ses-10").items()
    assert float(change(study, "atlas-dkt_change")["sub-01"]["first_volume"]) == shell(60)


def test_an_edit_outlasts_a_new_session_and_is_marked_in_the_change(study):
    study.run(*LONG)
    true_labels(50).to_filename(
        study.output / anat("sub-01_ses-10_atlas-neuromorphometrics_desc-T1wLong_dseg")
    )
    study.put_scan("sub-01_ses-3_T1w", fake_head(56))
    assert study.run(*LONG) == study.run("group") == 0
    row = change(study)["sub-01"]
    assert (float(row["last_volume"]), row["sessions"], row["edited"]) == (shell(50), "3", "true")


def test_sessions_that_were_not_labelled_together_give_no_change(study):
    for session in "2", "10":
        study.run(*LONG, "--session-label", session)
    assert study.run("group") == 65
    assert study.problems() == [("sub-01", "untimed"), ("sub-01", "refused")]
    assert list(change(study)) == ["sub-02"]


def test_change_follows_the_labels_without_times_and_the_times_with_them(study):
    for session, radius in ("10", 56), ("3", 52):
        study.put_scan(f"sub-01_ses-{session}_T1w", fake_head(radius))
    assert study.run(*LONG) == study.run("group") == 0
    assert study.problems() == [("sub-01", "untimed")]
    row = change(study)["sub-01"]
    assert (row["first_session"], row["last_session"], row["percent_per_year"]) == ("ses-2", "ses-10", "n/a")
    assert change(study)["sub-02"]["change_mm3"] == "n/a"

    (study.bids / "sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tage\nses-2\t70\nses-10\t71\nses-3\t74\n"
    )
    assert study.run("group") == 0
    row, volumes = change(study)["sub-01"], [shell(radius) for radius in (60, 56, 52)]
    slope = np.polyfit([0, 1, 4], volumes, 1)[0]
    assert [
        float(row[key]) for key in ("years", "change_mm3", "mm3_per_year", "percent_per_year")
    ] == pytest.approx([4, volumes[2] - volumes[0], slope, 100 * slope / np.mean(volumes)])
    points = [(r["years"], r["age"], r["volume_mm3"]) for r in study.table("course") if r["index"] == "100"]
    assert points[:3] == [
        ("0", "70", str(volumes[0])),
        ("1", "71", str(volumes[1])),
        ("4", "74", str(volumes[2])),
    ]
    for name in "sub-01.html", "group.html":
        with open_page(study.output / name) as page:
            chart = page.locator("#change svg").last
            assert chart.locator(".dots").get_attribute("d").count("M") == 3


def test_longitudinal_and_separate_labellings_are_never_compared_with_each_other(study):
    assert study.run("participant") == study.run(*LONG) == study.run("group") == 0
    assert {row["comparison"] for row in study.table("summary")} == {"T1w rescans", "T1wLong rescans"}
    assert study.run("group", "--longitudinal") == 0
    assert {row["desc"] for row in study.table("volumes")} == {"T1wLong"}
