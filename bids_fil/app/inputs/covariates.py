"""What participants.tsv and the sessions' tables say of a scan."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from bids_fil.errors import InputError
from bids_fil.io.files import exists
from bids_fil.io.text import MISSING, read_json, read_table

log = logging.getLogger(__name__)

_YEAR = 365.25  # days
_YEARS_IN = {"year": 1, "month": 1 / 12, "week": 7 / _YEAR, "day": 1 / _YEAR}
_ABSENT = ("", MISSING, "na", "#n/a", "nan")
_AGE = re.compile(r"(\d{1,6}([.,]\d+)?(e\+?0?[0-3])?)\s*(\+|y|yrs?|years?)?", re.IGNORECASE)

Key = tuple[str, str | None]  # a subject, and a session if the row is about one
Rows = dict[Key, dict[str, str]]


class Covariates:
    """A table that cannot be read is passed over with a warning."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._sessions: dict[str, Rows] = {}

    def of(self, subject: str, session: str | None) -> dict[str, str]:
        """Return the cells that have a value, by `column_key`. A session's override the person's."""
        return self._shared.get((subject, None), {}) | self._of_session(subject, session)

    def age(self, subject: str, session: str | None) -> float | None:
        return _years(self.of(subject, session).get("age", ""))

    def times(self, subject: str, sessions: Sequence[str | None]) -> list[float] | None:
        """Return the years since the earliest of the sessions, if all have a date, or else all an age."""
        rows = [self._of_session(subject, session) for session in sessions]
        for column, parse in ("acq_time", _date), ("age", _years):
            known = [time for row in rows if (time := parse(row.get(column, ""))) is not None]
            if len(known) == len(rows):
                return [time - min(known) for time in known]
        return None

    def require(self, columns: Iterable[str], subjects: Iterable[str]) -> None:
        """Refuse a column that has no value for any of the subjects."""
        lacking, found = {column_key(column): column for column in columns}, set()
        for subject in subjects if lacking else ():
            rows = [*self._by_subject.get(subject, ()), *self._own(subject).values()]
            found |= {column for row in rows for column in row}
            if lacking.keys() <= found:
                return
        if missing := [column for key, column in lacking.items() if key not in found]:
            raise InputError(
                f"{self._root / 'participants.tsv'}: neither it nor a sessions' table has values in a column "
                f"{missing[0]!r}. --group-by can take: {', '.join(sorted(found)) or 'none, as yet'}."
            )

    def _of_session(self, subject: str, session: str | None) -> dict[str, str]:
        key = subject, session
        return {} if session is None else self._shared.get(key, {}) | self._own(subject).get(key, {})

    @cached_property
    def _shared(self) -> Rows:
        people, sessions = (
            self._read(self._root / f"{name}.tsv", None) for name in ("participants", "sessions")
        )
        return {key: people.get(key, {}) | sessions.get(key, {}) for key in people | sessions}

    @cached_property
    def _by_subject(self) -> dict[str, list[dict[str, str]]]:
        grouped: dict[str, list[dict[str, str]]] = {}
        for (subject, _), row in self._shared.items():
            grouped.setdefault(subject, []).append(row)
        return grouped

    def _own(self, subject: str) -> Rows:
        if subject not in self._sessions:
            path = self._root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
            self._sessions[subject] = self._read(path, subject)
        return self._sessions[subject]

    def _read(self, path: Path, subject: str | None) -> Rows:
        try:
            table = read_table(path, ["session_id" if subject else "participant_id"]) if exists(path) else []
            scale = self._age_unit(path) if table and "age" in table[0] else 1
        except (InputError, OSError) as error:
            log.warning("%s Its columns are not used.", error)
            return {}
        rows: Rows = {}
        for row in table:
            cells = {column_key(name): cell for name, cell in row.items() if cell.lower() not in _ABSENT}
            if scale != 1 and (age := _years(cells.get("age", ""))) is not None:
                cells["age"] = f"{age * scale:.6f}"
            key = subject or _label(row["participant_id"]), _label(cells.get("session_id", "")) or None
            if rows.setdefault(key, cells) != cells:
                log.warning(
                    "%s: its rows for %s differ. Only what they agree on is used.", path, key[1] or key[0]
                )
                rows[key] = dict(rows[key].items() & cells.items())
        for column, parse, example in ("acq_time", _date, "2020-03-02"), ("age", _years, "34.5"):
            if bad := [row[column] for row in rows.values() if column in row and parse(row[column]) is None]:
                log.warning(
                    "%s: the %s %r is not used. Write it as in %s.", path, column, bad[0][:40], example
                )
        return rows

    def _age_unit(self, table: Path) -> float:
        """BIDS lets a table's sidecar give ages in other units than years."""
        for path in table.with_suffix(".json"), self._root / f"{table.stem.rpartition('_')[2]}.json":
            about = {key.lower(): value for key, value in read_json(path).items()} if exists(path) else {}
            if isinstance(age := about.get("age"), dict) and "Units" in age:
                return next(
                    (years for unit, years in _YEARS_IN.items() if unit in str(age["Units"]).lower()), 1
                )
        return 1


def column_key(name: str) -> str:
    return "_".join(name.lower().split())


def _label(cell: str) -> str:
    return re.sub("^(sub|ses)-", "", cell, flags=re.IGNORECASE)


def _years(cell: str) -> float | None:
    """Read an age.

    >>> _years("34,5"), _years("89+"), _years("20-25")
    (34.5, 89.0, None)
    """
    return float(match[1].replace(",", ".")) if (match := _AGE.fullmatch(cell)) else None


def _date(cell: str) -> float | None:
    """Return years since 1970. Shifted dates, as BIDS recommends, serve as well."""
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(cell)
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / (86_400 * _YEAR)
    return None
