"""Read and write a protocol's lookup table."""

from __future__ import annotations

import logging
import math
import re
from collections import Counter
from pathlib import Path

from bids_fil.errors import InputError
from bids_fil.io.files import PathLike
from bids_fil.io.read import MAX_LABEL
from bids_fil.io.text import MISSING, is_comment, is_failed_formula, read_text, tsv_text
from bids_fil.model.lookup import MAX_REGIONS, OVERALL, LookupTable, Region, distinct_colors, side_in, some_of
from bids_fil.model.lookup_formats import parse_rows

logger = logging.getLogger(__name__)

_NOT_APPLICABLE = {MISSING, "na", "#n/a", "nan"}
# Programs write 17 as 17.0, 17,00 or 1.7e+01. Exactly three decimals are left out: 1.000 may be a thousand.
_NUMBER = re.compile(r"\+?\d+([.,](?!\d{3}$)\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_MOST_TOTALS = 1000


def lookup_text(lookup: LookupTable) -> str:
    """Return the table as BIDS has it, with the further columns that it uses."""
    used = {
        "group": lookup.has_groups,
        "mirror": lookup.has_mirror,
        "totals": any(region.totals for region in lookup.regions),
    }
    rows = [{**region.model_dump(), "totals": ", ".join(region.totals)} for region in lookup.regions]
    return tsv_text(["index", "name", "color", *(column for column in used if used[column])], rows)


def read_lookup(path: PathLike) -> LookupTable:
    """Read a file in any of the `lookup_formats`."""
    file = Path(path).name
    listed = parse_rows(read_text(path), file)
    rows: dict[int, dict[str, str]] = {}
    for row in listed:
        if is_comment(row["index"]):
            continue
        index = _whole_number(row["index"], f"{file}: the index of {row['name']!r}")
        if rows.setdefault(index, row) != row:
            raise InputError(f"{file}: index {index} is listed twice. Give each region its own number.")
    rows.pop(0, None)
    if not 1 <= len(rows) <= MAX_REGIONS:
        raise InputError(
            f"{file}: expected 1 to {MAX_REGIONS} regions besides the background (0), found {len(rows)}. "
            "List one region a row."
        )
    names, colors, groups = _names(rows, file), _colors(rows, file), _groups(rows, file)
    mirrors, totals = _mirrors(rows, file), _totals(rows, file)
    # A model holds the scored regions alone, so mirroring would swap such a region with the background.
    if split := [index for index, partner in mirrors.items() if index in groups and partner not in groups]:
        logger.warning(
            "%s: ignoring the mirror column, because the mirror of index %s has the group n/a.",
            *(file, some_of(split)),
        )
        mirrors = {}
    return LookupTable(
        regions=tuple(
            Region(
                index=i,
                name=names[i],
                color=colors[i],
                group=groups.get(i),
                mirror=mirrors.get(i),
                totals=totals[i],
            )
            for i in rows
        )
    )


def _whole_number(cell: str, what: str) -> int:
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not number.is_integer() or number > MAX_LABEL:
        raise InputError(
            f"{what} is {cell!r}. Write a whole number from 0 to {MAX_LABEL}, without separators."
        )
    return int(number)


def _names(rows: dict[int, dict[str, str]], file: str) -> dict[int, str]:
    names = {index: " ".join(row["name"].split()) for index, row in rows.items()}
    nameless = [index for index, name in names.items() if name in ("", MISSING) or is_failed_formula(name)]
    if nameless:
        raise InputError(f"{file}: no name for index {some_of(nameless)}. Name every region.")
    # Names become columns and keys. A changed name can in turn clash with another.
    while repeated := {name for name, count in Counter(names.values()).items() if count > 1}:
        logger.warning(
            "%s: several regions are called %s: adding their index.", file, some_of(sorted(repeated))
        )
        names = {index: f"{name} ({index})" if name in repeated else name for index, name in names.items()}
    return names


def _colors(rows: dict[int, dict[str, str]], file: str) -> dict[int, str]:
    colors, unreadable = {}, []
    for index, row in rows.items():
        cell = row.get("color", row.get("colour", "")).lower()
        if match := re.fullmatch(r"#?([0-9a-f]{6})|#([0-9a-f]{3})", cell):
            colors[index] = "#" + (match[1] or "".join(2 * digit for digit in match[2]))
        elif cell and cell not in _NOT_APPLICABLE:
            unreadable.append(index)
    if unreadable:
        logger.warning("%s: the color of index %s is not #rrggbb: choosing one.", file, some_of(unreadable))
    spare = distinct_colors(set(colors.values()))
    return {index: colors.get(index) or next(spare) for index in sorted(rows)}


def _groups(rows: dict[int, dict[str, str]], file: str) -> dict[int, str]:
    """Return the group of each scored region. Only an explicit n/a takes a region out of the scores."""
    cells = {index: row.get("group", "") for index, row in rows.items()}
    cells = {index: cell for index, cell in cells.items() if cell.lower() not in _NOT_APPLICABLE}
    if len(cells) == len(rows) and not any(cells.values()):
        return {}
    spelling: dict[str, str] = {}
    groups = {index: spelling.setdefault(cell.lower(), cell or "other") for index, cell in cells.items()}
    if OVERALL in spelling:
        raise InputError(f"{file}: {OVERALL!r} names the mean over all groups. Give that group another name.")
    return groups


def _totals(rows: dict[int, dict[str, str]], file: str) -> dict[int, tuple[str, ...]]:
    spelling: dict[str, str] = {}
    totals = {}
    for index, row in rows.items():
        names = (" ".join(part.split()) for part in re.split("[,;]", row.get("totals", "")))
        used = (name for name in names if name and name.lower() not in _NOT_APPLICABLE)
        totals[index] = tuple(dict.fromkeys(spelling.setdefault(name.lower(), name) for name in used))
    if len(spelling) > _MOST_TOTALS:
        raise InputError(
            f"{file}: names {len(spelling)} totals, and the limit is {_MOST_TOTALS}. Remove some."
        )
    return totals


def _mirrors(rows: dict[int, dict[str, str]], file: str) -> dict[int, int]:
    """Return the partner of every region, or of none. It is enough to state a pair once."""
    mirrors: dict[int, int] = {}
    for index, row in rows.items():
        cell = row.get("mirror", "")
        if not cell or cell.lower() in _NOT_APPLICABLE:
            continue
        partner = _whole_number(cell, f"{file}: the mirror of index {index}")
        if partner not in rows:
            raise InputError(
                f"{file}: the mirror of index {index} is {partner}, which the table lacks. "
                "Add that region, or remove the mirror column."
            )
        if mirrors.setdefault(index, partner) != partner or mirrors.setdefault(partner, index) != index:
            raise InputError(
                f"{file}: index {index} names {partner} as its mirror, but another row pairs one of them "
                "differently. Make the two regions of each pair name each other."
            )
    if not mirrors:
        return {}
    # Mirroring a one-sided region onto itself would teach the model that left is right.
    one_sided = [index for index, row in rows.items() if index not in mirrors and side_in(row["name"])]
    if one_sided:
        raise InputError(
            f"{file}: no mirror for index {some_of(one_sided)}, whose name gives a side. "
            "Fill it in, or remove the mirror column."
        )
    return {index: mirrors.get(index, index) for index in rows}
