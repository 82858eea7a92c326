"""Tables with their data dictionaries, and the columns that the group level's tables share."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_fil.app.names import ENTITIES, Name
from bids_fil.app.outputs.folder import json_text
from bids_fil.app.outputs.verdict import LEVELS
from bids_fil.io.text import tsv_text
from bids_fil.model.lookup import Region


@dataclass(frozen=True)
class Column:
    description: str
    units: str | None = None
    levels: Mapping[str, str] | None = None


Columns = dict[str, Column]
MM3 = "mm^3"
_FURTHER = [key for key in ENTITIES if key not in ("sub", "ses", "res")]

PARTICIPANT: Columns = {"participant_id": Column("The subject, as in participants.tsv")}
LABELLING: Columns = {
    **PARTICIPANT,
    "session_id": Column("The session of the labelled scan"),
    **{key: Column(f"The {key} entity of the labelled scan") for key in _FURTHER},
    "desc": Column("The contrasts that were classified jointly, and Long if the sessions were too"),
}
REGION: Columns = {
    "index": Column("The region's value in the label maps"),
    "name": Column("The region's name"),
    "group": Column("The region's group in the lookup table"),
}
DICE: Columns = {"dice": Column("Twice the overlap of the region in two maps, over the sum of its volumes")}
EDITED: Columns = {"edited": Column("Whether a label map was changed after bids-fil wrote it")}
RATING: Columns = {
    "rating": Column("What the raters made of the labelling, by --ratings", levels=LEVELS),
    "rating_reason": Column("The reason that they gave"),
    "failed_regions": Column(
        "Indices of the regions that they excluded from means, plots and rates of change"
    ),
}
MEAN_DICE: Columns = {
    "group": Column("A group of regions in the lookup table, or overall for all of them"),
    "dice": Column("The mean Dice over the regions of that group"),
}


def labelling_cells(name: Name) -> list[str | None]:
    """Return the cells under ``LABELLING``."""
    entities = dict(name.entities)
    others = [entities.get(key) for key in _FURTHER]
    return [f"sub-{name.subject}", name.session and f"ses-{name.session}", *others, name.desc]


def region_cells(region: Region) -> list[str | int | None]:
    """Return the cells under ``REGION``."""
    return [region.index, region.name, region.group]


def unused_name(name: str, taken: Iterable[str], mark: str = "_") -> str:
    """Return a column's name that differs from the others, for readers that ignore the case too."""
    lower = {other.lower() for other in taken}
    while name.lower() in lower:
        name += mark
    return name


def data_dictionary(columns: Columns) -> dict[str, Any]:
    """Return the content of a table's JSON sidecar.

    >>> data_dictionary({"GM": Column("Grey matter", "mm^3")})
    {'GM': {'Description': 'Grey matter', 'Units': 'mm^3'}}
    """
    keys = ("Description", "Units", "Levels")
    # A name that would start a formula is escaped in the header, and so has to be here.
    names = next(csv.reader([tsv_text(list(columns), [])], delimiter="\t"))
    return {
        name: {key: getattr(column, key.lower()) for key in keys if getattr(column, key.lower())}
        for name, column in zip(names, columns.values(), strict=True)
    }


class Table:
    """A TSV file that grows on disk, so that memory does not. It belongs in a `private_folder`."""

    def __init__(self, path: Path, columns: Columns) -> None:
        self._path, self._names = path, list(columns)
        path.with_suffix(".json").write_text(json_text(data_dictionary(columns)), encoding="utf-8")
        self._append(tsv_text(self._names, []))

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        self._append(tsv_text(self._names, rows).partition("\n")[2])

    def _append(self, text: str) -> None:
        with self._path.open("a", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)


@dataclass(frozen=True)
class Tables:
    """Where the tables of one atlas go."""

    folder: Path
    prefix: str = ""

    def new(self, name: str, columns: Columns) -> Table:
        return Table(self.folder / f"{self.prefix}{name}.tsv", columns)
