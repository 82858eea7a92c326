import json
import re

import numpy as np
import pytest

from bids_fil.app.exits import ExitCode
from tests import fake_cli
from tests.fakes import fake_atlas, fake_head
from tests.study import Study, true_labels

RADII = {"01": 60, "02": 56, "03": 52, "04": 40}


def volume(radius, index):
    return 64 * (np.asarray(true_labels(radius).dataobj) == index).sum()


def words_of(study):
    """The text of the group's page."""
    return " ".join(re.sub("<[^>]*>", " ", (study.output / "group.html").read_text()).split())


@pytest.fixture(autouse=True)
def aligned(monkeypatch):
    """The fake heads lie alike, and registering them would take most of the time."""
    monkeypatch.setattr("bids_fil.app.group.align._motion", lambda *scans: np.eye(4))


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path)
    for label, radius in RADII.items():
        study.put_scan(f"sub-{label}_T1w", fake_head(radius))
    rows = "".join(f"sub-{label}\t{20 + radius}\tA\n" for label, radius in RADII.items())
    (study.bids / "participants.tsv").write_text(f"participant_id\tage\tsite\n{rows}")
    assert study.run("participant") == 0
    return study


def ratings_in(study, table="volumes"):
    return [row["rating"] for row in study.table(table)]


def test_what_failed_stays_in_the_tables_and_leaves_the_means_and_plots(study, capsys):
    study.put_reference(*(f"sub-{label}" for label in RADII))
    path = study.rate(
        "sub-01_desc-T1w\tpass", "sub-02_desc-T1w\tunsure\tcyst\tLeft Core", "sub-04_desc-T1w\tfail\tmotion"
    )
    assert study.score("--ratings", path, "--group-by", "site") == 0

    for table in "volumes", "totals", "quality", "analysis":
        assert ratings_in(study, table) == ["pass", "unsure", "unrated", "fail"]
    rows = study.table("volumes")
    assert [float(row["Left Core"]) for row in rows] == [volume(radius, 4) for radius in RADII.values()]
    assert [row["failed_regions"] for row in rows] == ["n/a", "4", "n/a", "n/a"]
    means = {
        (r["analysis"], r["measure"]): (int(r["n"]), float(r["mean"]))
        for r in study.table("summary_by_group")
    }
    assert means["volumes", "Left Core"] == (2, np.mean([volume(radius, 4) for radius in (60, 52)]))
    assert means["volumes", "Right Core"][0] == means["totals", "cortical"][0] == 3
    assert means["totals", "non-cortical"][0] == 2
    assert means["totals", "intracranial"][0] == means["quality", "score"][0] == 3
    assert {row["n"] for row in study.table("summary")} == {"3"}
    assert set(ratings_in(study, "accuracy_summary")) == {"pass", "unsure", "unrated", "fail"}
    listed = [
        (row["status"], row["reason"]) for row in study.table("problems") if "excluded" in row["status"]
    ]
    assert listed == [("regions_excluded", "Left Core: cyst"), ("excluded", "motion")]

    marks = set(re.findall(r"<title>(sub-\d+)_desc", (study.output / "group.html").read_text()))
    assert marks == {"sub-01", "sub-02", "sub-03"}
    for sentence in (
        "4 labellings of 4 people were made.",
        "3 were reviewed by 1 rater: 1 passed, 1 was rated unsure and kept, and 1 failed and was excluded "
        "(motion: 1).",
        "In 1 labelling that did not fail, single regions were excluded.",
        "1 labelling was kept without a review.",
    ):
        assert sentence in words_of(study)

    capsys.readouterr()
    study.run("group")
    assert "had excluded" in capsys.readouterr().err
    assert set(ratings_in(study)) == {"unrated"}


def test_a_failed_session_or_region_is_in_no_rate_of_change(tmp_path):
    study = Study(tmp_path)
    for session, radius in enumerate((60, 56, 40), 1):
        study.put_scan(f"sub-01_ses-{session}_T1w", fake_head(radius))
    table = "session_id\tage\tdose (mg)\nses-1\t70\t5\nses-2\t71\t10\nses-3\t72\t15\n"
    (study.bids / "sub-01/sub-01_sessions.tsv").write_text(table)
    study.run("participant", "--longitudinal")
    header = "participant_id,session_id,rating,regions"
    path = study.rate("sub-01,ses-3,fail,", "01,2,pass,11", header=header)
    assert study.run("group", "--ratings", path) == 0

    change = {row["name"]: row for row in study.table("change")}
    assert float(change["Left Core"]["mm3_per_year"]) == pytest.approx(volume(56, 4) - volume(60, 4))
    assert (change["Left Core"]["sessions"], change["Left Core"]["last_session"]) == ("2", "ses-2")
    assert (change["Right Core"]["sessions"], change["Right Core"]["mm3_per_year"]) == ("1", "n/a")
    course = [row for row in study.table("course") if row["name"] == "Right Core"]
    assert [[row[key] for key in ("rating", "excluded", "dose_mg")] for row in course] == [
        ["unrated", "false", "5"],
        ["pass", "true", "10"],
        ["fail", "true", "15"],
    ]
    assert float(course[2]["volume_mm3"]) == volume(40, 11)
    assert [row["n"] for row in study.table("summary")] == ["1"] * 3
    assert {row["second_rating"] for row in study.table("replicability_summary")} == {"pass", "fail"}


def map_ids(study):
    page = (study.output / "review.html").read_text()
    entries = json.loads(re.search('type="application/json">(.*?)</script>', page)[1])["entries"]
    return {entry["name"]: entry["label_map"] for entry in entries}


def test_the_rating_of_a_map_that_has_changed_is_stale(study):
    study.run("group")
    header = "labelling\trating\tlabel_map"
    path = study.rate(*(f"{name}\tfail\t{one}" for name, one in map_ids(study).items()), header=header)
    study.edit_map("sub-01")
    study.put_scan("sub-02_T1w", fake_head(58))
    study.run("participant", "--overwrite", "--participant-label", "02", "03")
    study.run("group", "--ratings", path)
    assert ratings_in(study) == ["stale", "stale", "fail", "fail"]
    assert [who for who, status in study.problems() if status == "stale_rating"] == ["sub-01", "sub-02"]
    assert "2 labellings were kept without a review (the map of 2 had changed" in words_of(study)


def test_atlases_share_a_rating_until_the_add_on_is_edited(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr, fake_atlas)
    study = Study(tmp_path, "sub-01_T1w", "sub-02_T1w")
    study.run("participant", "--atlas", "neuromorphometrics", "dkt")
    assert len(list(study.output.glob("sub-01/figures/*review.svg"))) == 1
    study.run("group")
    header = "labelling\trating\tlabel_map"
    path = study.rate(*(f"{name}\tfail\t{one}" for name, one in map_ids(study).items()), header=header)
    study.edit_map("sub-02", "dkt")
    study.run("group", "--ratings", path)
    assert ratings_in(study) == ["fail", "fail"]
    assert ratings_in(study, "atlas-dkt_volumes") == ["fail", "stale"]
    assert [row["dkt_rating"] for row in study.table("analysis")] == ["fail", "stale"]
    assert sorted(map_ids(study))[1:] == ["sub-02_desc-T1w", "sub-02_desc-T1w_atlas-dkt"]
    assert len(list(study.output.glob("sub-02/figures/*review.svg"))) == 2


def test_raters_are_merged_with_their_conflicts_and_their_agreement(study):
    def of(rater, *ratings):
        rows = (f"sub-{label}\t{rating}" for label, rating in zip(RADII, ratings, strict=False))
        return study.rate(*rows, header="labelling\trating", name=f"{rater}.tsv")

    files = of("ann", "pass", "pass", "fail", "fail"), of("bo", "pass", "fail", "fail", "fail")
    study.run("group", "--ratings", *files)
    assert ratings_in(study) == ["pass", "fail", "fail", "fail"]
    assert [who for who, status in study.problems() if status == "conflict"] == ["sub-02"]
    # By chance they would agree on 1/2 * 1/4 + 1/2 * 3/4 of the scans.
    assert [list(row.values()) for row in study.table("rater_agreement")] == [
        ["ann", "bo", "4", "0.75", "0.5"]
    ]

    study.run("group", "--ratings", *files, study.rate("sub-02\tpass\t\t\tConsensus"))
    assert ratings_in(study) == ["pass", "pass", "fail", "fail"]
    assert "conflict" not in dict(study.problems()).values()
    assert "ann and bo gave the same rating to 75% of the 4" in words_of(study)


def test_one_row_can_fail_all_labellings_of_a_person(study):
    study.put_scan("sub-01_T2w", fake_head())
    study.run("participant", "--contrasts", "T2w", "--participant-label", "01")
    study.run("group", "--ratings", study.rate("01\tfail", header="participant_id\trating"))
    assert ratings_in(study) == ["fail", "fail", "unrated", "unrated", "unrated"]


def test_a_raters_latest_row_counts(study):
    rows = "sub-01\tpass\tann\t2026-03-02T10:00:00Z", "sub-01\tfail\tAnn\t2026-03-01T10:00:00Z"
    study.run("group", "--ratings", study.rate(*rows, header="labelling\trating\trater\ttime"))
    assert ratings_in(study)[0] == "pass"


def test_a_spreadsheets_file_gives_the_same_result(study):
    path = study.rate()
    rows = 'SUB-01_desc-t1w ;Pass;"left core; cortical right"', "sub-02;FAIL;", ";;"
    path.write_text("\r\n".join(["QC of May", "", "Labelling;Rating;Regions", *rows]), "utf-16")
    assert study.run("group", "--ratings", path, "--participant-label", "01") == 0
    assert [(row["rating"], row["failed_regions"]) for row in study.table("volumes")] == [("pass", "4 301")]


def test_a_wrong_row_gets_a_clear_error_and_changes_nothing(study, capsys):
    study.put_scan("sub-04_ses-2_T1w", fake_head())
    study.run("participant")
    for rows, expected in (
        (["sub-09\tfail"], "'sub-09': .* holds no such labelling"),
        (["sub-02_desc-T2w\tfail"], "That subject has sub-02_desc-T1w"),
        (["sub-02_atlas-dkt\tfail"], "no labellings by that atlas"),
        (["sub-04\tpass"], "it fits sub-04_desc-T1w and sub-04_ses-2"),
        (["sub-02\tgood"], "the rating 'good' is unknown. Write pass, unsure or fail"),
        (["sub-02\tpass\t\tLeft Ear"], "no region or lobe 'Left Ear'"),
        (["sub-02\t\t\tLeft Core"], "names regions, but has no rating"),
        (["sub-02\tpass", "sub-02\tfail"], "their times do not say which is the later"),
    ):
        capsys.readouterr()
        assert study.run("group", "--ratings", study.rate(*rows)) == ExitCode.REFUSED
        assert re.search(f"ratings.tsv.*{expected}", capsys.readouterr().err)
        assert not (study.output / "group.html").exists()
