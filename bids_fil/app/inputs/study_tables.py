"""Reading participants.tsv, the sessions' tables and the scans' tables."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_fil.app.inputs.times import AGE_CAP, Age, parse_age, parse_date, years_in
from bids_fil.errors import InputError
from bids_fil.io.files import is_listed
from bids_fil.io.text import MISSING, is_failed_formula, read_json, read_table

log = logging.getLogger(__name__)

_ABSENT = ("", MISSING, "na", "#n/a", "nan")

Cells = dict[str, str]  # by `column_key`; only those that have a value


@dataclass(frozen=True)
class StudyTable:
    """Ages are in years, as `Age` prints them. An age or a date that cannot be read is left out."""

    rows: list[Cells] = field(default_factory=list)
    about: dict[str, dict[str, Any]] = field(default_factory=dict)  # what its sidecars say of each column
    faults: list[str] = field(default_factory=list)  # what was passed over, and why


def read_study_table(root: Path, path: Path, key: str) -> StudyTable:
    """``key`` is the column that names the rows. What cannot be read is passed over with a warning."""
    table = StudyTable()
    try:
        rows = read_table(path, [key]) if is_listed(path) else []
    except (InputError, OSError) as error:
        table.faults.append(f"{error} Its columns are not used.")
    else:
        cells = ({column_key(c): _spaced(cell) for c, cell in row.items() if has_value(cell)} for row in rows)
        table.rows.extend(row for row in cells if key in row)
        _drop_bad_dates(table, path)
        try:
            table.about.update(_descriptions(root, path) if rows else {})
            _convert_ages(table, root, path)
        except (InputError, OSError) as error:
            ages = [row.pop("age") for row in table.rows if "age" in row]
            table.faults.append(f"{error} The ages in {path.name} are not used." if ages else str(error))
    for fault in table.faults:
        log.warning("%s", fault)
    return table


def has_value(cell: str) -> bool:
    return cell.lower() not in _ABSENT and not is_failed_formula(cell)


def column_key(name: str) -> str:
    return "_".join(name.lower().split())


def labels_meant(cells: Iterable[str], labels: Collection[str]) -> dict[str, str]:
    """Return the label that each cell of an ID column stands for, given the ``labels`` of the folders.

    Spreadsheets drop leading zeros, which does no harm if just one folder fits and no other row names it.

    >>> labels_meant(["1", "ses-02", "2", "Pre", "7"], ["01", "02", "pre"])
    {'1': '01', 'ses-02': '02', '2': '2', 'Pre': 'pre', '7': '7'}
    """
    written = {cell: re.sub("^(sub|ses)-", "", cell, flags=re.IGNORECASE) for cell in cells}
    unnamed, exact = defaultdict(list), set(labels)
    for label in exact - set(written.values()):
        unnamed[_loosely(label)].append(label)
    fitting = {cell: unnamed[_loosely(label)] for cell, label in written.items() if label not in exact}
    return written | {cell: found[0] for cell, found in fitting.items() if len(found) == 1}


def _spaced(cell: str) -> str:
    """A no-break space would make two groups of one site."""
    return " ".join(cell.split())


def _loosely(label: str) -> str:
    return re.sub(r"^0+(?=\d)|[.,]0+$", "", label.lower())


def _descriptions(root: Path, table: Path) -> dict[str, dict[str, Any]]:
    """A table's own sidecar overrides the one that all tables of its kind inherit."""
    about: dict[str, dict[str, Any]] = defaultdict(dict)
    for path in root / f"{table.stem.rpartition('_')[2]}.json", table.with_suffix(".json"):
        for column, fields in (read_json(path) if is_listed(path) else {}).items():
            if isinstance(fields, dict):
                about[column_key(column)] |= {key.strip().capitalize(): one for key, one in fields.items()}
    return about


def _drop_bad_dates(table: StudyTable, path: Path) -> None:
    if bad := [row for row in table.rows if "acq_time" in row and parse_date(row["acq_time"]) is None]:
        cell, *_ = [row.pop("acq_time") for row in bad]
        table.faults.append(
            f"{path.name}: the acq_time {cell[:40]!r} is not used. Write it as in 2020-03-02."
        )


def _hint_at_units(root: Path, about: dict[str, Any]) -> str | None:
    """Return a reason to doubt that ages without a unit are in years."""
    if said := re.search(r"\bin (months|weeks|days)", str(about.get("Description")), re.IGNORECASE):
        return f"describes it as {said[0]}"
    with suppress(InputError):  # participants.tsv reports that
        units = _descriptions(root, root / "participants.tsv").get("age", {}).get("Units")
        if units and years_in(str(units)) != 1:
            return f"participants.json has {str(units)[:40]!r}"
    return None


def _convert_ages(table: StudyTable, root: Path, path: Path) -> None:
    rows = [row for row in table.rows if "age" in row]
    if not rows:
        return
    about = table.about.get("age", {})
    units = str(about.get("Units") or "year")
    if not about.get("Units") and (hint := _hint_at_units(root, about)):
        raise InputError(f"{path.name}: its sidecar gives no Units of age, and {hint}. State the Units.")
    if (unit := years_in(units)) is None:
        raise InputError(
            f"{path.name}: its sidecar gives the Units of age as {units[:40]!r}. "
            "Write year, month, week, day, hour, minute or second."
        )
    ages = [parse_age(row["age"], unit) for row in rows]
    if bad := [row["age"] for row, age in zip(rows, ages, strict=True) if age is None]:
        table.faults.append(
            f"{path.name}: the age {bad[0][:40]!r} is not used. Write it as in 34.5, "
            "and give any other unit than years as Units in the table's sidecar."
        )
    capped = not any(age.years > AGE_CAP and not age.is_bound for age in ages if age)
    for row, age in zip(rows, ages, strict=True):
        if age is None:
            del row["age"]
        else:
            row["age"] = str(Age(age.years, age.is_bound or (capped and age.years == AGE_CAP)))
