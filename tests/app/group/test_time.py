"""Dates, variants and sidecars, from the dataset to the tables of change."""

import json

import pytest

from bids_fil.app.group.replicability import Replicability
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import find_jobs, tasks_of
from bids_fil.app.inputs.metadata import AcquisitionChanges
from bids_fil.app.options import Options
from tests import fake_cli
from tests.fakes import fake_head
from tests.study import Study, anat


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The brain shrinks from ses-pre to ses-post."""
    fake_cli.install(monkeypatch.setattr)
    monkeypatch.setattr(Replicability, "add", lambda self, subject: None)  # aligning takes most of the time
    study = Study(tmp_path, "sub-01_ses-pre_T1w")
    study.put_scan("sub-01_ses-post_T1w", fake_head(56))
    return study


def date(study, **years):
    rows = "".join(f"ses-{session}\t{year}-01-01T10:00:00\n" for session, year in years.items())
    (study.bids / "sub-01/sub-01_sessions.tsv").write_text(f"session_id\tacq_time\n{rows}")


def describe(root, session, fields):
    path = root / anat(f"sub-01_ses-{session}_T1w").replace(".nii.gz", ".json")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(fields))


def tables(study):
    assert study.run("participant", "--longitudinal") == study.run("group") == 0
    return [[row for row in study.table(name) if row["index"] == "100"] for name in ("change", "course")]


def reasons(study):
    return " ".join(row["reason"] for row in study.table("problems"))


@pytest.mark.parametrize("by_session", [True, False])
def test_the_scans_tables_date_the_labelled_scans(study, by_session):
    rows = {
        session: [
            f"dwi/sub-01_ses-{session}_dwi.nii.gz\t1919-01-01",
            f"anat/sub-01_ses-{session}_T1w.nii\t{day}",
        ]
        for session, day in (("pre", "1920-01-01T09:00:00.250000"), ("post", "1922-01-01T09:00:00"))
    }
    files = {f"ses-{session}/sub-01_ses-{session}": lines for session, lines in rows.items()}
    whole = {"sub-01": [f"ses-{session}/{line}" for session, lines in rows.items() for line in lines]}
    for stem, lines in (files if by_session else whole).items():
        (study.bids / f"sub-01/{stem}_scans.tsv").write_text("\n".join(["filename\tacq_time", *lines]))
    (change,), _ = tables(study)
    assert (change["first_session"], float(change["years"])) == ("ses-pre", pytest.approx(2, abs=0.01))
    assert float(change["percent_per_year"]) < 0
    assert study.problems() == []


def test_sessions_without_an_order_give_their_volumes_and_no_change(study):
    (change,), course = tables(study)
    assert {change[key] for key in ("first_session", "last_volume", "change_percent", "years")} == {"n/a"}
    assert len({row["volume_mm3"] for row in course}) == 2
    assert study.problems() == [("sub-01", "untimed")]


def test_an_undated_session_leaves_the_others_their_dates(study):
    study.put_scan("sub-01_ses-mid_T1w", fake_head(40))
    date(study, pre=1920, post=1924)
    (change,), course = tables(study)
    assert [(row["session_id"], row["years"]) for row in course] == [
        ("ses-pre", "0"),
        ("ses-post", "4"),
        ("ses-mid", "n/a"),
    ]
    assert float(change["mm3_per_year"]) == pytest.approx(float(change["change_mm3"]) / 4)
    assert "ses-mid" in reasons(study)


@pytest.mark.parametrize("variant", ["ce-gad", "acq-fast", "rec-norm"])
def test_each_variant_is_a_series_of_its_own(study, variant):
    study.put_scan(f"sub-01_ses-post_{variant}_T1w", fake_head())
    jobs = find_jobs(Dataset(study.bids), "01", Options(study.bids, study.output, longitudinal=True))
    assert sorted([job.name.session for job in task] for task in tasks_of(jobs)) == [
        ["post"],
        ["post", "pre"],
    ]


def test_another_variant_is_no_run_and_has_a_course_only_if_it_was_repeated(study):
    date(study, pre=1920, post=1922)
    plain, variant = tables(study), "ce-gad"
    study.put_scan(f"sub-01_ses-post_{variant}_T1w", fake_head(40))
    assert tables(study) == plain
    assert "none like this in ses-pre, so it is in no table of change" in reasons(study)
    study.put_scan(f"sub-01_ses-pre_{variant}_T1w", fake_head(40))
    changes = {row["variant"]: row["change_mm3"] for row in tables(study)[0]}
    assert changes == {"none": plain[0][0]["change_mm3"], variant: "0"}
    assert study.problems() == []


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ({"MagneticFieldStrength": 1.5}, {}, "MagneticFieldStrength: 1.5 to 3"),
        (
            {"DeviceSerialNumber": "35177"},
            {"DeviceSerialNumber": "35178"},
            "DeviceSerialNumber: 35177 to 35178",
        ),
        ({"InversionTime": 0.9}, {"InversionTime": 1.1}, "InversionTime: 0.9 to 1.1"),
        ({"ImageType": ["M", "DIS2D"]}, {"ImageType": ["M", "DIS3D", "NORM"]}, "ImageType: DIS2D to DIS3D"),
        (
            {"ImageType": ["ND"]},
            {"NonlinearGradientCorrection": True},
            "NonlinearGradientCorrection: false to true",
        ),
        ({}, {"ContrastBolusIngredient": "GADOLINIUM"}, "ContrastBolusIngredient: none to GADOLINIUM"),
        ({"MagneticFieldStrength": 2.89362, "EchoTime": 0.00298}, {"EchoTime": 0.00296, "SAR": 1}, "none"),
        ({"Manufacturer": "SIEMENS", "ReceiveCoilName": "Head_32"}, {"Manufacturer": "Siemens"}, "none"),
    ],
)
def test_settings_that_move_volumes_are_compared_with_those_inherited(tmp_path, before, after, expected):
    (tmp_path / "T1w.json").write_text('{"MagneticFieldStrength": 3}')
    (tmp_path / "acq-other_T1w.json").write_text('{"MagneticFieldStrength": 7}')
    changes, found = AcquisitionChanges(tmp_path), []
    for session, fields in ("pre", before), ("post", after):
        describe(tmp_path, session, fields)
        found.append("; ".join(changes.add([[anat(f"sub-01_ses-{session}_T1w")]])) or "none")
    assert found == ["none", expected]


def test_a_partner_of_another_variant_is_a_change_of_acquisition(tmp_path):
    changes = AcquisitionChanges(tmp_path)
    assert changes.add([[anat("sub-01_ses-1_T2w"), anat("sub-01_ses-1_run-1_T1w")]]) == ()
    enhanced = [anat("sub-01_ses-2_T2w"), anat("sub-01_ses-2_ce-gad_T1w")]
    assert changes.add([enhanced]) == ("Variant: none to ce-gad",)


def test_sidecars_that_differ_are_named_in_a_warning_and_in_the_tables(study):
    date(study, pre=1920, post=1922)
    for session, corrected in ("pre", False), ("post", True):
        describe(study.bids, session, {"NonlinearGradientCorrection": corrected})
    (change,), course = tables(study)
    expected = "NonlinearGradientCorrection: false to true"
    assert [row["acquisition_change"] for row in (change, *course)] == [expected, "none", expected]
    assert "NonlinearGradientCorrection is true, not false" in reasons(study)


def test_sessions_of_different_contrasts_say_why_they_give_no_change(study):
    (study.bids / anat("sub-01_ses-post_T1w")).rename(study.bids / anat("sub-01_ses-post_T2w"))
    assert [row["change_mm3"] for row in tables(study)[0]] == ["n/a", "n/a"]
    assert "none like this in ses-pre" in reasons(study)
