import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_fil import InputError
from bids_fil.app.inputs.covariates import Covariates


def covariates(root, participants="participant_id\n", sessions="session_id\n"):
    (root / "sub-01").mkdir(exist_ok=True)
    (root / "participants.tsv").write_text(participants, encoding="utf-8", errors="replace")
    (root / "sub-01/sub-01_sessions.tsv").write_text(sessions, encoding="utf-8", errors="replace")
    return Covariates(root)


def years(found, sessions="ab"):
    line = found.timeline("01", dict.fromkeys(sessions, ()))
    return [line.years.get(session) for session in sessions]


def test_a_sessions_cells_override_the_persons_unless_they_are_empty(tmp_path):
    found = covariates(
        tmp_path, "participant_id;Site;age\n01;Guys;70,5\n", "session_id\tsite\tage\nses-b\tIOP\tn/a\n"
    )
    assert [found.of("01", session)["site"] for session in (None, "a", "b")] == ["Guys", "Guys", "IOP"]
    assert found.age("01", None) == 70.5
    assert years(found) == [None, None]  # a person's one age is no time


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("session_id\tage\tacq_time\nses-a\t71\t1901-07-02T12:00:00\nses-b\t70\t1900-01-01\n", [1.5, 0]),
        ("session_id\tage\tacq_time\nses-a\t70\t2020-01-01T00:00:00Z\nses-b\t72.25\tn/a\n", [0, 2.25]),
    ],
)
def test_times_come_from_dates_and_else_from_ages(tmp_path, table, expected):
    assert years(covariates(tmp_path, sessions=table)) == pytest.approx(expected, abs=0.002)


def test_a_date_that_could_be_misread_is_named_and_not_used(tmp_path, caplog):
    found = covariates(tmp_path, sessions="Session ID,Acq Time\na,02/03/2020\nb,2021-03-02\n")
    assert years(found) == [None, None]
    assert "the acq_time '02/03/2020' is not used" in caplog.text


@pytest.mark.parametrize(
    ("units", "in_a_year"),
    [("months", 12), ("mo", 12), ("Week(s)", 365.25 / 7), ("d", 365.25), ("hour", 8766), ("minute", 525_960)],
)
def test_ages_in_other_units_become_years(tmp_path, units, in_a_year):
    (tmp_path / "sessions.json").write_text(json.dumps({"age": {"Units": units}}))
    found = covariates(tmp_path, sessions=f"session_id,age\na,{10 * in_a_year}\nb,{11.5 * in_a_year}\n")
    assert years(found) == pytest.approx([0, 1.5])
    assert (found.of("01", "a"), found.columns(["01"])) == ({"age": "10"}, {"age": {"Units": "year"}})


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("sessions", '{"age": {"Units": "m"}}'),
        ("sessions", '{"age": {"Units": "month"},}'),
        ("sessions", '{"age": {"Description": "Age in months"}}'),
        ("participants", '{"age": {"Units": "month"}}'),
    ],
)
def test_ages_in_an_unknown_unit_are_not_used_and_the_other_columns_are(tmp_path, name, sidecar):
    (tmp_path / f"{name}.json").write_text(sidecar)
    found = covariates(tmp_path, sessions="session_id,age,site\na,6,A\nb,18,B\n")
    assert found.of("01", "a") == {"site": "A"}
    assert "ages in sub-01_sessions.tsv are not used" in found.timeline("01", {"a": (), "b": ()}).doubts[-1]


@pytest.mark.parametrize(
    ("person", "sessions", "expected"),
    [
        (70, "acq_time\n1\t1910-01-01\n2\t1920-01-01", [70, 80]),
        (70, "acq_time\n0\t1905-01-01\n1\t1910-01-01\n2\t1920-01-01", [75, 85]),
        (70, "acq_time\n1\t1920-01-01\n2\t1910-01-01", [80, 70]),
        (70, "site\n1\tA\n2\tA", [70, None]),
        (70, "age\n1\t71\n2\t75", [71, 75]),
        ("n/a", "age\tacq_time\n1\t70\t1910-01-01\n2\t70\t1920-01-01", [70, 80]),
        ("n/a", "age\tacq_time\n1\t88\t1910-01-01\n2\t89+\t1914-01-01", [88, 92]),
        ("89+", "acq_time\n1\t1910-01-01\n2\t1920-01-01", [None, None]),
        ("n/a", "age\n1\t88\n2\t89", [88, None]),
        ("n/a", "age\n1\t89\n2\t91", [89, 91]),  # so this table has no cap
        (999, "site\n1\tA\n2\tA", [None, None]),
    ],
)
def test_each_session_has_its_own_age(tmp_path, person, sessions, expected):
    for session in "01", "02":
        (tmp_path / f"sub-01/ses-{session}/anat").mkdir(parents=True)
    found = covariates(tmp_path, f"participant_id\tage\n1\t{person}\n", f"session_id\t{sessions}\n")
    assert [found.age("01", session) for session in ("01", "02")] == pytest.approx(expected, abs=0.01)


def test_a_scan_outside_the_sessions_does_not_take_their_dates(tmp_path):
    found = covariates(tmp_path)
    rows = "ses-a/anat/a_T1w.nii\t1920-03-01\nses-b/anat/b_T1w.nii\t1922-03-01\n"
    (tmp_path / "sub-01/sub-01_scans.tsv").write_text(f"filename\tacq_time\n{rows}")
    assert years(found, [None, "a", "b"]) == [None, 0, pytest.approx(2, abs=0.01)]


def test_an_id_without_its_zeros_is_not_given_to_one_of_two_folders(tmp_path):
    (tmp_path / "sub-001").mkdir()
    found = covariates(tmp_path, "participant_id\tsite\n1\tA\n")
    assert found.of("01", None) == found.of("001", None) == {}


def test_the_spellings_of_a_sex_or_a_handedness_are_one_value(tmp_path):
    rows = ["a,M,r", "b,m,RIGHT", "c,male,L", "d,Female,left", "e,f,100"]
    found = covariates(tmp_path, "\n".join(["participant_id,Sex,handedness", *rows]))
    assert [found.of(subject, None)["sex"] for subject in "abcde"] == ["M", "M", "M", "Female", "Female"]
    assert [found.of(subject, None)["handedness"] for subject in "abcde"] == ["r", "r", "L", "L", "100"]


def test_unseen_differences_and_failed_formulas_make_no_group(tmp_path):
    found = covariates(tmp_path, "participant_id,site\na,St Mary\nb,St\u00a0Mary\nc,#REF!\n")
    assert [found.of(subject, None).get("site") for subject in "abc"] == ["St Mary", "St Mary", None]


def test_rows_that_contradict_each_other_give_no_value(tmp_path, caplog):
    found = covariates(tmp_path, "participant_id\tsite\tsex\nsub-01\tA\tF\nsub-01\tB\tF\n")
    assert found.of("01", None) == {"sex": "F"}
    assert "its rows for 01 differ" in caplog.text


def test_an_unknown_column_is_refused_with_those_that_there_are(tmp_path):
    found = covariates(tmp_path, "participant_id\tsite\nsub-01\tA\n", "session_id\tscanner\nses-a\tB\n")
    found.require(["Site", "scanner"], ["02", "01"])
    with pytest.raises(InputError, match=r"participants.tsv.*'cite'.*scanner, site"):
        found.require(["cite"], ["01"])


@given(cells=st.lists(st.text('0123456789-:.,TZ+eyn/a\t\n" ', max_size=20), min_size=4, max_size=4))
def test_any_table_gives_finite_times_or_none(tmp_path_factory, cells):
    table = "session_id\tage\tacq_time\na\t{}\t{}\nb\t{}\t{}\n".format(*cells)
    times = years(covariates(tmp_path_factory.getbasetemp(), sessions=table))
    assert times == [None, None] or 0 == min(times) < max(times) <= 125
