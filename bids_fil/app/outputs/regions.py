"""A labelling's table of regions."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path

from bids_fil.errors import InputError
from bids_fil.io.text import MISSING, parse_table, read_text, tsv_text
from bids_fil.labelling.result import COUNTED, VOLUME, RegionValues
from bids_fil.measures.columns import COLUMNS
from bids_fil.model.lookup import LookupTable, Region

_BEFORE_COLOR = 4  # later columns follow it, so that the released ones keep their places
_parse = lru_cache(16)(parse_table)  # the group level reads each table twice: to check it, and to tabulate it


def regions_text(columns: RegionValues, lookup: LookupTable) -> str:
    def cells(region: Region) -> list[object]:
        values = (columns.get(name, {}).get(region.index) for name in COLUMNS)
        row: list[object] = [None if value is None else round(value, 3) for value in values]
        row.insert(_BEFORE_COLOR, region.color)  # this table hides the one at the top
        return [region.index, region.name, *row]

    names = list(COLUMNS)
    names.insert(_BEFORE_COLOR, "color")
    return tsv_text(["index", "name", *names], map(cells, lookup.regions))


def read_regions(path: Path, lookup: LookupTable | None = None) -> RegionValues:
    """Return every one of `COLUMNS`, without its n/a cells. With ``lookup``, no region may be missing."""
    text = read_text(path)
    rows = _parse(text, path.name, required=("index", VOLUME))
    try:
        columns = {
            name: {
                int(row["index"]): float(row[name]) for row in rows if row.get(name, "") not in ("", MISSING)
            }
            for name in COLUMNS
        }
        if not text.endswith("\n") or (lookup and columns[VOLUME].keys() != set(lookup.indices)):
            raise ValueError("it was cut short, or has lost rows")
    except ValueError as error:
        raise InputError(f"{path}: {error}. Run the participant level again.") from error
    # Before release 0.4.0 the volume was the counted one.
    return columns | {COUNTED: columns[VOLUME] | columns[COUNTED]}
