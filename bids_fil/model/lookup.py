"""The regions of a protocol, and the lookup files that list them."""

from __future__ import annotations

import colorsys
import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from bids_fil.errors import InputError
from bids_fil.image.grid import Array
from bids_fil.io.files import PathLike
from bids_fil.io.read import MAX_LABEL
from bids_fil.io.text import MISSING, parse_table, read_text

logger = logging.getLogger(__name__)

MAX_REGIONS = 10_000
OVERALL = "overall"  # names the mean over all groups

_NOT_APPLICABLE = {MISSING, "na", "#n/a", "nan"}
_RGB = r"(?P<r>\d{1,3})\s+(?P<g>\d{1,3})\s+(?P<b>\d{1,3})"
_LINE_FORMATS = {
    "ITK-SNAP": re.compile(rf'(?P<index>\d+)\s+{_RGB}\s+[\d.]+\s+[01]\s+[01]\s+"(?P<name>.*)"'),
    "FreeSurfer": re.compile(rf"(?P<index>\d+)\s+(?P<name>\S+)\s+{_RGB}(\s+\d+){{0,2}}\s*(#.*)?"),
}
# Programs write 17 as 17.0, 17,00 or 1.7e+01. Exactly three decimals are left out: 1.000 may be a thousand.
_NUMBER = re.compile(r"\+?\d+([.,](?!\d{3}$)\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_SIDE = re.compile(r"(?<![a-z])(left|right|lh|rh|l|r)(?![a-z])", re.IGNORECASE)


class Region(BaseModel):
    """One row of a lookup table."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    index: int = Field(ge=1, le=MAX_LABEL)  # its value in label maps, where 0 is the background
    name: str = Field(min_length=1)
    color: str = Field(pattern="^#[0-9a-f]{6}$")
    group: str | None = None
    mirror: int | None = None  # the index of the same region on the other side; its own on the midline


class LookupTable(BaseModel):
    """The regions of a protocol, in the order of its file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    regions: tuple[Region, ...] = Field(min_length=1, max_length=MAX_REGIONS)

    @model_validator(mode="after")
    def _check_unique(self) -> Self:
        if not len(self.regions) == len(set(self.indices)) == len({region.name for region in self.regions}):
            raise ValueError("two regions have the same index or name")
        return self

    @classmethod
    def from_names(cls, names: Mapping[int, str]) -> Self:
        """Make a table from region names by index. The background, 0, may be among them."""
        pairs = zip(names.items(), _distinct_colors(set()), strict=False)
        return cls(regions=tuple(Region(index=i, name=name, color=color) for (i, name), color in pairs if i))

    @property
    def indices(self) -> tuple[int, ...]:
        return tuple(region.index for region in self.regions)

    @property
    def has_groups(self) -> bool:
        return any(region.group is not None for region in self.regions)

    @property
    def has_mirror(self) -> bool:
        return all(region.mirror is not None for region in self.regions)

    @property
    def scored(self) -> tuple[Region, ...]:
        """The regions that count in Dice: those with a group, or all if none has one."""
        return tuple(region for region in self.regions if region.group is not None) or self.regions

    def check_values(self, values: Array | Iterable[int], file_name: str) -> None:
        """Refuse a label map, given whole or by its distinct values, that uses a number not listed here."""
        found = np.unique(values[values != 0]).tolist() if isinstance(values, np.ndarray) else values
        unknown = sorted(set(found) - {0, *self.indices})
        if unknown:
            raise InputError(
                f"{file_name}: holds label values that the lookup table lacks: {_some(unknown)}. "
                "Add them to the table, or set them to 0 in the label map."
            )


def read_lookup(path: PathLike) -> LookupTable:
    """Read a table with ``index`` and ``name`` columns, or a lookup file of FreeSurfer or ITK-SNAP."""
    text, file = read_text(path), Path(path).name
    listed = _parse_lines(text, file) or parse_table(text, file, required=("index", "name"))
    rows: dict[int, dict[str, str]] = {}
    for row in listed:
        if row["index"].startswith("#"):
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
    mirrors = _mirrors(rows, file)
    # A model holds the scored regions alone, so mirroring would swap such a region with the background.
    if split := [index for index, partner in mirrors.items() if index in groups and partner not in groups]:
        logger.warning(
            "%s: ignoring the mirror column, because the mirror of index %s has the group n/a.",
            *(file, _some(split)),
        )
        mirrors = {}
    return LookupTable(
        regions=tuple(
            Region(index=i, name=names[i], color=colors[i], group=groups.get(i), mirror=mirrors.get(i))
            for i in rows
        )
    )


def _parse_lines(text: str, file: str) -> list[dict[str, str]]:
    """Return the rows of a lookup file in one of the formats without a header; none if it is in neither."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    for tool, pattern in _LINE_FORMATS.items():
        if not lines or not pattern.fullmatch(lines[0][1]):
            continue
        rows = []
        for number, line in lines:
            match = pattern.fullmatch(line)
            if not match:
                raise InputError(
                    f"{file}: line {number} is not in {tool}'s format, as the first entry is: "
                    f"{line[:80]!r}. Correct or remove the line."
                )
            color = "".join(f"{int(match[channel]):02x}" for channel in "rgb")
            rows.append({"index": match["index"], "name": match["name"].strip(), "color": color})
        return rows
    return []


def _whole_number(cell: str, what: str) -> int:
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not number.is_integer() or number > MAX_LABEL:
        raise InputError(
            f"{what} is {cell!r}. Write a whole number from 0 to {MAX_LABEL}, without separators."
        )
    return int(number)


def _names(rows: dict[int, dict[str, str]], file: str) -> dict[int, str]:
    names = {index: " ".join(row["name"].split()) for index, row in rows.items()}
    nameless = [index for index, name in names.items() if name in ("", MISSING)]
    if nameless:
        raise InputError(f"{file}: no name for index {_some(nameless)}. Name every region.")
    # Names become columns and keys. A changed name can in turn clash with another.
    while repeated := {name for name, count in Counter(names.values()).items() if count > 1}:
        logger.warning(
            "%s: several regions are called %s: adding their index.", file, _some(sorted(repeated))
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
        logger.warning("%s: the color of index %s is not #rrggbb: choosing one.", file, _some(unreadable))
    spare = _distinct_colors(set(colors.values()))
    return {index: colors.get(index) or next(spare) for index in sorted(rows)}


def _distinct_colors(taken: set[str]) -> Iterator[str]:
    """Yield colours that show on a grey scan. Irrational steps keep successive ones far apart."""
    for step in itertools.count():
        hue, saturation, value = (step * irrational % 1 for irrational in (0.6180340, 0.4142136, 0.7320508))
        rgb = colorsys.hsv_to_rgb(hue, 0.9 - 0.45 * saturation, 1 - 0.35 * value)
        color = "#" + "".join(f"{round(255 * channel):02x}" for channel in rgb)
        if color not in taken:
            taken.add(color)
            yield color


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
    one_sided = [index for index, row in rows.items() if index not in mirrors and _SIDE.search(row["name"])]
    if one_sided:
        raise InputError(
            f"{file}: no mirror for index {_some(one_sided)}, whose name gives a side. "
            "Fill it in, or remove the mirror column."
        )
    return {index: mirrors.get(index, index) for index in rows}


def _some(items: list[int] | list[str], shown: int = 8) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(map(repr, items[:shown])) + more
