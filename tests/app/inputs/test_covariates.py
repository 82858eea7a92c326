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


def test_a_sessions_cells_override_the_persons_unless_they_are_empty(tmp_path):
    found = covariates(
        tmp_path, "participant_id;Site;age\n01;Guys;70,5\n", "session_id\tsite\tage\nses-b\tIOP\tn/a\n"
    )
    assert [found.of("01", session)["site"] for session in (None, "a", "b")] == ["Guys", "Guys", "IOP"]
    assert found.age("01", "b") == 70.5
    assert found.times("01", ["a", "b"]) is None  # a person's one age is no time


@pytest.mark.parametrize(
    ("table", "years"),
    [
        ("session_id\tage\tacq_time\nses-a\t71\t1901-07-02T12:00:00\nses-b\t70\t1900-01-01\n", [1.5, 0]),
        ("session_id\tage\tacq_time\nses-a\t70\t2020-01-01T00:00:00Z\nses-b\t72.25\tn/a\n", [0, 2.25]),
    ],
)
def test_times_come_from_dates_and_else_from_ages(tmp_path, table, years):
    assert covariates(tmp_path, sessions=table).times("01", ["a", "b"]) == pytest.approx(years, abs=0.002)


def test_a_date_that_could_be_misread_is_named_and_not_used(tmp_path, caplog):
    found = covariates(tmp_path, sessions="Session ID,Acq Time\na,02/03/2020\nb,2021-03-02\n")
    assert found.times("01", ["a", "b"]) is None
    assert "the acq_time '02/03/2020' is not used" in caplog.text


def test_ages_in_months_become_years(tmp_path):
    (tmp_path / "sessions.json").write_text(json.dumps({"age": {"Units": "months"}}))
    assert covariates(tmp_path, sessions="session_id,age\na,120\nb,138\n").times("01", ["a", "b"]) == [0, 1.5]


def test_rows_that_contradict_each_other_give_no_value(tmp_path, caplog):
    found = covariates(tmp_path, "participant_id\tsite\tsex\nsub-01\tA\tF\nsub-01\tB\tF\n")
    assert found.of("01", None) == {"participant_id": "sub-01", "sex": "F"}
    assert "its rows for 01 differ" in caplog.text


def test_an_unknown_column_is_refused_with_those_that_there_are(tmp_path):
    found = covariates(tmp_path, "participant_id\tsite\nsub-01\tA\n", "session_id\tscanner\nses-a\tB\n")
    found.require(["Site", "scanner"], ["02", "01"])
    with pytest.raises(InputError, match=r"participants.tsv.*'cite'.*scanner, session_id, site"):
        found.require(["cite"], ["01"])


@given(cells=st.lists(st.text('0123456789-:.,TZ+eyn/a\t\n" ', max_size=20), min_size=4, max_size=4))
def test_any_table_gives_finite_times_or_none(tmp_path_factory, cells):
    table = "session_id\tage\tacq_time\na\t{}\t{}\nb\t{}\t{}\n".format(*cells)
    times = covariates(tmp_path_factory.getbasetemp(), sessions=table).times("01", ["a", "b"])
    assert times is None or 0 == min(times) <= max(times) < 1e7
