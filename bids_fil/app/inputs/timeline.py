"""The order of a person's sessions and the time between them, as far as the dataset fixes those."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import NamedTuple

from bids_fil.app.inputs.times import DAY, Age, is_new_years_day, parse_date

Session = str | None  # a label; None for scans outside any session
Clock = dict[Session, float]  # in years, from any origin
Pairs = set[tuple[Session, Session]]  # the earlier, and the later

_LONGEST_VISIT = 31 * DAY
_LONGEST_STUDY = 50  # years; BIDS shifts dates to 1925 or earlier, and no MRI is older than 1977
_AGE_ROUNDING = 1 + DAY


class Evidence(NamedTuple):
    """What the tables say of one session."""

    scan_date: float | None = None  # from scans.tsv, in years
    session_date: float | None = None  # from the sessions' table
    age: Age | None = None


@dataclass(frozen=True)
class Timeline:
    order: tuple[Session, ...]  # earliest first; without the sessions whose place is unknown
    years: Clock  # since the earliest that has a time; without those that have none
    doubts: tuple[str, ...]  # a sentence for each cause of a gap in either


def timeline_of(sessions: Mapping[Session, Evidence]) -> Timeline:
    """Times come from dates, or from ages if more sessions have one. Numbered labels only give an order.

    >>> line = timeline_of({"post": Evidence(age=Age(72)), "mid": Evidence(), "pre": Evidence(age=Age(70))})
    >>> line.order, line.years
    (('pre', 'post'), {'pre': 0, 'post': 2})
    """
    clocks, doubts = _clocks(sessions)
    contradicted = [
        f"{first} and {second} contradict each other."
        for first, second in combinations(clocks, 2)
        if _disagree(clocks[first], clocks[second], _AGE_ROUNDING if second == "age" else 2 * _LONGEST_VISIT)
    ]
    order = _order(sessions, clocks.values())
    clock = {} if contradicted else max(clocks.values(), key=len, default={})
    timed: dict[float, Session] = {}
    for session in order:
        if session in clock:
            timed.setdefault(clock[session], session)  # the same time again says nothing of an interval
    if len(timed) == 1 < len(sessions):
        timed = {}
    years = {session: time - min(timed) for time, session in timed.items()}
    if len(years) == len(sessions) or len(sessions) == 1:
        return Timeline(order, years, tuple(doubts))

    doubts += contradicted or _gaps(sessions, clock)
    if unplaced := [session for session in sessions if session not in order]:
        doubts.append(f"So the place of {named(unplaced)} among the sessions is unknown.")
    return Timeline(order, years, tuple(doubts))


def named(sessions: Iterable[Session]) -> str:
    names = [f"ses-{session}" if session else "the scan outside the sessions" for session in sessions]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _clocks(sessions: Mapping[Session, Evidence]) -> tuple[dict[str, Clock], list[str]]:
    """Return the usable clocks by name, the most exact first, and a sentence on each of the others."""
    scans = {key: one.scan_date for key, one in sessions.items() if one.scan_date is not None}
    visits = {key: one.session_date for key, one in sessions.items() if one.session_date is not None}
    if all(abs(scans[key] - visits[key]) <= _LONGEST_VISIT for key in scans.keys() & visits.keys()):
        clocks = {"acq_time": visits | scans}
    else:  # one of them was shifted, so they do not mix
        clocks = {"acq_time in scans.tsv": scans, "acq_time in the sessions' table": visits}
    doubts = []
    for name in [name for name, clock in clocks.items() if _span(clock.values()) > _LONGEST_STUDY]:
        doubts.append(
            f"{name} spans {_span(clocks.pop(name).values()):.0f} years, as if only some were shifted."
        )
    for name, clock in list(clocks.items()):
        if len(clock) > 1 and _span(clock.values()) < DAY and all(map(is_new_years_day, clock.values())):
            doubts.append(f"{name} is 1 January in all sessions, as if the dates had been removed.")
            del clocks[name]
    clocks["age"] = {key: one.age.years for key, one in sessions.items() if one.age and not one.age.is_bound}

    # Anonymisers write one date for all sessions, and people copy the first age down the column.
    for name, clock in list(clocks.items()):
        others = (other for other in clocks.values() if _disagree(clock, other, _AGE_ROUNDING))
        if _span(clock.values()) < DAY and any(others):
            doubts.append(f"{name} is the same in sessions that are years apart, and is not used.")
            del clocks[name]
    return clocks, doubts


def _span(times: Collection[float]) -> float:
    return max(times) - min(times) if times else 0


def _disagree(first: Clock, second: Clock, slack: float) -> bool:
    return _span([first[key] - second[key] for key in first.keys() & second.keys()]) > slack


def _order(sessions: Mapping[Session, Evidence], clocks: Iterable[Clock]) -> tuple[Session, ...]:
    """Return those sessions that are known to lie before or after each of the others returned."""
    if len(sessions) == 1:
        return tuple(sessions)
    known = set().union(*map(_pairs, clocks))
    ages = {key: one.age for key, one in sessions.items() if one.age}
    known |= {
        (a, b)
        for a, b in permutations(ages, 2)
        if ages[b].is_bound and not ages[a].is_bound and ages[a].years < ages[b].years
    }
    by_label = _pairs(_numbers([label for label in sessions if label]))
    if not any((b, a) in by_label for a, b in known):
        known |= by_label
    related = [key for key in sessions if any(key in pair for pair in known)]
    placed = [a for a in related if all(a == b or {(a, b), (b, a)} & known for b in related)]
    order = sorted(placed, key=lambda b: sum((a, b) in known for a in placed))
    consistent = not any((b, a) in known for a, b in combinations(order, 2))
    return tuple(order) if consistent and order[1:] else ()


def _pairs(clock: Clock) -> Pairs:
    return {(a, b) for a, b in permutations(clock, 2) if clock[a] < clock[b]}


def _numbers(labels: Sequence[str]) -> Clock:
    """Return the labels' numbers, if nothing else differs. A long number has to be a date, year first.

    >>> _numbers(["M12", "M6"]), _numbers(["6mo", "2yr"]), _numbers(["01022020", "02012020"])
    ({'M12': 12, 'M6': 6}, {}, {})
    """
    found: Clock = {}
    words = set()
    for label in labels:
        match = re.fullmatch(r"(\D*)(\d+)(\D*)", label.lower())
        if not match or (len(match[2].lstrip("0")) > 4 and parse_date(match[2]) is None):
            return {}
        found[label] = int(match[2])
        words.add((match[1], match[3]))
    return found if len(words) == 1 else {}


def _gaps(sessions: Mapping[Session, Evidence], clock: Clock) -> list[str]:
    """Say why the best clock does not time every session."""
    bound = [key for key, one in sessions.items() if key not in clock and one.age and one.age.is_bound]
    lacking = [key for key in sessions if key not in clock and key not in bound]
    tied = [a for a in clock if any(a != b and clock[a] == clock[b] for b in clock)]
    causes = (
        (bound, "The age of {} is capped, and so is a bound and no time."),
        (lacking, "There is no acq_time or age for {} that can be set against another session's."),
        (tied, "{} have the same acq_time or age."),
    )
    return [text.format(named(keys)) for keys, text in causes if keys]
