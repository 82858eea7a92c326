"""What participants.tsv, the sessions' tables and the scans' tables say of a scan."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from bids_fil.app.inputs.study_tables import Cells, StudyTable, column_key, labels_meant, read_study_table
from bids_fil.app.inputs.timeline import Evidence, Session, Timeline, timeline_of
from bids_fil.app.inputs.times import parse_age, parse_date
from bids_fil.errors import InputError
from bids_fil.io.files import is_folder

log = logging.getLogger(__name__)

_IDS = ("participant_id", "session_id")
# BIDS defines each of these as one value, in any case and by its initial too.
_SYNONYMS = {"sex": ("male", "female", "other"), "handedness": ("left", "right", "ambidextrous")}
_CAPPED = "BIDS caps ages at 89. People at the cap, such as sub-%s, may be any older, so their age is n/a."
_UNTIMED = (
    "The age in participants.tsv is that at a person's first session. Sessions whose time since then is "
    "unknown, such as ses-%s of sub-%s, have no age. Give them an acq_time or an age."
)


@dataclass(frozen=True)
class _Person:
    rows: dict[Session, Cells]  # None holds what is said of the person
    about: dict[str, dict[str, Any]]
    faults: list[str]


class Covariates:
    """A table that cannot be read is passed over with a warning. Columns go by `column_key`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._people: dict[str, _Person] = {}
        self._scan_tables: dict[Path, StudyTable] = {}
        self._ages: dict[str, dict[Session, float]] = {}
        self._spellings: dict[tuple[str, str], str] = {}
        self._warned: set[str] = set()

    def columns(self, subjects: Iterable[str]) -> dict[str, dict[str, Any]]:
        """Return the columns that `of` can fill for these subjects, with what their sidecars say of them."""
        found: dict[str, dict[str, Any]] = {}
        for person in map(self._person, subjects):
            for column in (column for row in person.rows.values() for column in row):
                found[column] = found.get(column) or person.about.get(column, {})
        return found | ({"age": found["age"] | {"Units": "year"}} if "age" in found else {})

    def of(self, subject: str, session: Session) -> Cells:
        """Return the cells that have a value, but no IDs. A session's override the person's."""
        rows = self._person(subject).rows
        cells = rows.get(None, {}) | rows.get(session, {})
        cells.pop("age", None)
        return cells if (age := self.age(subject, session)) is None else cells | {"age": f"{age:.10g}"}

    def age(self, subject: str, session: Session) -> float | None:
        """Return the years of age at the session. That of participants.tsv is the age at the first."""
        if subject not in self._ages:
            self._ages[subject] = self._ages_of(subject)
        ages = self._ages[subject]
        if session not in ages:
            rows = self._person(subject).rows
            if (rows.get(None, {}) | rows.get(session, {})).get("age", "").endswith("+"):
                self._warn_once(_CAPPED, subject)
            elif None in ages:
                self._warn_once(_UNTIMED, session, subject)
        return ages.get(session)

    def timeline(self, subject: str, scans: Mapping[Session, Collection[str]]) -> Timeline:
        """``scans`` holds the paths, relative to the dataset, of the scans that stand for each session."""
        line = timeline_of({key: self._evidence(subject, key, paths) for key, paths in scans.items()})
        if not line.doubts:
            return line
        tables = [table for session in scans for table in self._scans(subject, session).values()]
        faults = [*self._person(subject).faults, *(fault for table in tables for fault in table.faults)]
        return replace(line, doubts=tuple(dict.fromkeys([*line.doubts, *faults])))

    def require(self, columns: Iterable[str], subjects: Sequence[str]) -> None:
        """Refuse a column that has no value for any of the subjects."""
        for column in columns:
            if not any(column_key(column) in self.columns([subject]) for subject in subjects):
                raise InputError(
                    f"{self.root / 'participants.tsv'}: neither it nor a sessions' table has values in a "
                    f"column {column!r}. --group-by can take: "
                    f"{', '.join(sorted(self.columns(subjects))) or 'none, as yet'}."
                )

    def _warn_once(self, message: str, *example: object) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message, *example)

    def _ages_of(self, subject: str) -> dict[Session, float]:
        rows = self._person(subject).rows
        ages = {key: age for key, row in rows.items() if (age := parse_age(row.get("age", "")))}
        exact = {key: age.years for key, age in ages.items() if not age.is_bound}
        if not exact:
            return {}
        sessions = self._all_sessions(subject)
        line = timeline_of(sessions)
        if sessions and None in exact and len(line.order) == len(sessions) and line.order[0] not in ages:
            exact[line.order[0]] = exact[None]
        anchor = next((key for key in line.years if key in exact), None)
        if anchor is None:
            return exact
        counted = {
            key: round(exact[anchor] + time - line.years[anchor], 6) for key, time in line.years.items()
        }
        # An age that was copied down the column holds for the first session alone.
        copied = len({exact[key] for key in line.years if key in exact}) == 1 and max(line.years.values()) > 1
        return exact | counted if copied else counted | exact

    def _all_sessions(self, subject: str) -> dict[Session, Evidence]:
        """Those with anatomical scans, labelled or not, and others that have a time of their own."""
        top = self.root / f"sub-{subject}"
        labels = [*_folders(top, "ses"), *filter(None, self._person(subject).rows)]
        every: dict[Session, Evidence] = {key: self._evidence(subject, key, ()) for key in labels}
        found = {key: one for key, one in every.items() if is_folder(top / f"ses-{key}" / "anat")}
        for key, one in every.items():
            if one not in (Evidence(), *found.values()):
                found[key] = one
        return found

    def _evidence(self, subject: str, session: Session, scans: Collection[str]) -> Evidence:
        """A session's date is that of the given scans, or else of its anatomical ones, or else of any."""
        folder = PurePosixPath(f"sub-{subject}", f"ses-{session}" if session else "")
        dates = {
            _stem(file): date
            for home, table in self._scans(subject, session).items()
            for row in table.rows
            if (date := parse_date(row.get("acq_time", ""))) is not None
            for file in [home / row["filename"].replace("\\", "/")]
            if (session and home == folder) or file.parent.parent == folder
        }
        own = [dates[stem] for stem in (_stem(PurePosixPath(scan)) for scan in scans) if stem in dates]
        anatomical = [date for stem, date in dates.items() if stem.startswith("anat/")]
        row = self._person(subject).rows.get(session, {}) if session else {}
        return Evidence(
            min(own or anatomical or dates.values(), default=None),
            parse_date(row.get("acq_time", "")),
            parse_age(row.get("age", "")),
        )

    def _scans(self, subject: str, session: Session) -> dict[PurePosixPath, StudyTable]:
        """Return the tables that can list the session's scans, by their folders."""
        found = {}
        for parts in [[f"sub-{subject}"], *([[f"sub-{subject}", f"ses-{session}"]] if session else [])]:
            path = self.root.joinpath(*parts, "_".join([*parts, "scans.tsv"]))
            if path not in self._scan_tables:
                self._scan_tables[path] = read_study_table(self.root, path, "filename")
            found[PurePosixPath(*parts)] = self._scan_tables[path]
        return found

    @cached_property
    def _shared(self) -> list[tuple[str, StudyTable, dict[str, list[Cells]]]]:
        """The tables at the dataset's top, each with its name and its rows by subject."""
        tables, folders = [], _folders(self.root, "sub")
        for name in "participants.tsv", "sessions.tsv":
            table = self._read(self.root / name, "participant_id")
            labels = labels_meant((row["participant_id"] for row in table.rows), folders)
            by_subject = defaultdict(list)
            for row in table.rows:
                by_subject[labels[row["participant_id"]]].append(row)
            tables.append((name, table, dict(by_subject)))
        return tables

    def _person(self, subject: str) -> _Person:
        if subject in self._people:
            return self._people[subject]
        top, name = self.root / f"sub-{subject}", f"sub-{subject}_sessions.tsv"
        tables = [(name, table, rows.get(subject, [])) for name, table, rows in self._shared]
        own, person, folders = self._read(top / name, "session_id"), _Person({}, {}, []), _folders(top, "ses")
        for source, table, rows in [*tables, (name, own, own.rows)]:
            person.about.update(table.about)
            person.faults.extend(table.faults)
            labels = labels_meant((row["session_id"] for row in rows if "session_id" in row), folders)
            agreed: dict[Session, Cells] = {}
            for row in rows:
                session = labels.get(row.get("session_id", ""))
                cells = {column: cell for column, cell in row.items() if column not in _IDS}
                if agreed.setdefault(session, cells) != cells:
                    fault = f"{source}: its rows for {session or subject} differ. What differs is not used."
                    log.warning("%s", fault)
                    person.faults.append(fault)
                    agreed[session] = {c: cell for c, cell in agreed[session].items() if cells.get(c) == cell}
            for session, cells in agreed.items():
                person.rows[session] = person.rows.get(session, {}) | cells
        self._people[subject] = person
        return person

    def _read(self, path: Path, key: str) -> StudyTable:
        """Of the spellings of one value, the first that was met stands for all."""
        table = read_study_table(self.root, path, key)
        for row in table.rows:
            for column in row.keys() & _SYNONYMS.keys():
                for word in _SYNONYMS[column]:
                    if row[column].lower() in (word, word[0]):
                        row[column] = self._spellings.setdefault((column, word), row[column])
        return table


def _folders(parent: Path, entity: str) -> list[str]:
    return sorted(path.name.removeprefix(f"{entity}-") for path in parent.glob(f"{entity}-*/"))


def _stem(file: PurePosixPath) -> str:
    """A scan may have been compressed since it was listed."""
    return re.sub(r"\.nii(\.gz)?$", "", f"{file.parent.name}/{file.name}")
