import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_fil.app.inputs.timeline import Evidence, timeline_of
from bids_fil.app.inputs.times import Age, parse_date


def dated(year, age=None):
    return Evidence(session_date=year, age=age and Age(age))


def on(day):
    return Evidence(scan_date=parse_date(day))


def aged(years, bound=False):
    return Evidence(age=Age(years, bound))


UNKNOWN = Evidence()


@pytest.mark.parametrize(
    ("sessions", "order", "years", "cause"),
    [
        ({"post": dated(22), "pre": Evidence(scan_date=20)}, "pre post", [0, 2], ""),
        ({"2": dated(20), "1": dated(22)}, "2 1", [0, 2], ""),
        ({"mid": UNKNOWN, "post": dated(22), "pre": dated(20)}, "pre post", [0, 2], "place of ses-mid"),
        ({"1": dated(20), "2": UNKNOWN, "3": dated(22)}, "1 2 3", [0, None, 2], "age for ses-2"),
        ({"1": UNKNOWN, "2": dated(20), "3": dated(22)}, "1 2 3", [None, 0, 2], "age for ses-1"),
        ({"post": aged(34), "pre": aged(34)}, "", [], "the same"),
        ({"2": aged(34), "1": aged(34)}, "1 2", [None, None], "the same"),
        ({"post": aged(89, True), "pre": aged(88)}, "pre post", [None, None], "ses-post is capped"),
        ({"post": aged(89, True), "pre": aged(89, True)}, "", [], "capped"),
        ({"V10": UNKNOWN, "V2": UNKNOWN}, "V2 V10", [None, None], "no acq_time"),
        ({"20210115": UNKNOWN, "20200302": UNKNOWN}, "20200302 20210115", [None, None], "no acq_time"),
        ({"15012021": UNKNOWN, "20032020": UNKNOWN}, "", [], "no acq_time"),
        ({"6mo": UNKNOWN, "2yr": UNKNOWN}, "", [], "no acq_time"),
        ({"baseline": UNKNOWN, "fu1": UNKNOWN}, "", [], "no acq_time"),
        ({"a": dated(0.5, 72), "b": dated(0.5001, 70)}, "b a", [0, 2], "acq_time is the same"),
        ({"1": on("1900-01-01T15:00"), "2": on("1900-01-01T09:00")}, "1 2", [None, None], "1 January"),
        ({"pre": on("1900-01-01T15:00"), "post": on("1900-01-01")}, "", [], "1 January"),
        ({"a": dated(22, 70), "b": dated(20, 70)}, "b a", [0, 2], "age is the same"),
        ({"1": dated(20, 72), "2": dated(22, 70)}, "", [], "contradict"),
        ({"a": dated(20, 70), "b": dated(22, 80)}, "a b", [None, None], "contradict"),
        ({"a": Evidence(20, 50), "b": Evidence(22, 52)}, "a b", [0, 2], ""),
        ({"a": Evidence(22, 50), "b": Evidence(20, 52)}, "", [], "contradict"),
        ({"a": dated(-50), "b": dated(51)}, "", [], "only some were shifted"),
        ({None: UNKNOWN, "2": UNKNOWN, "1": UNKNOWN}, "1 2", [None, None], "outside the sessions"),
        ({"only": UNKNOWN}, "only", [None], ""),
    ],
)
def test_only_what_the_dataset_fixes_is_given(sessions, order, years, cause):
    line = timeline_of(sessions)
    assert list(line.order) == order.split()
    assert [line.years.get(session) for session in line.order] == years
    assert cause in " ".join(line.doubts) if cause else not line.doubts


@given(st.lists(st.tuples(st.integers(0, 300), st.booleans(), st.booleans()), min_size=2, max_size=6))
def test_whatever_is_left_out_of_a_true_history_nothing_false_is_said(history):
    """The labels are letters, so they say nothing. Ages are whole years."""
    truth = {label: months / 12 for label, (months, _, _) in zip("abcdef", history, strict=False)}
    line = timeline_of(
        {
            label: Evidence(
                None, time if has_date else None, Age(int(70 + time), time >= 19) if has_age else None
            )
            for (label, time), (_, has_date, has_age) in zip(truth.items(), history, strict=True)
        }
    )
    assert [truth[label] for label in line.order] == sorted({truth[label] for label in line.order})
    first = min((truth[label] for label in line.years), default=0)
    assert all(abs(years - (truth[label] - first)) < 1 for label, years in line.years.items())
    assert line.doubts or len(line.years) == len(truth)
