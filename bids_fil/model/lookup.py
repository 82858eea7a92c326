"""The regions of a protocol."""

from __future__ import annotations

import colorsys
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from bids_fil.errors import InputError
from bids_fil.image.grid import Array
from bids_fil.io.read import MAX_LABEL
from bids_fil.model.legacy import as_first_released

MAX_REGIONS = 10_000
OVERALL = "overall"  # names the mean over all groups

# The plainest mark of a side comes first. The l of Brainnetome's A9l means lateral, and is none.
_SIDES = (
    re.compile(r"(?i:(?<![a-z])(?:left|right|lh|rh)(?![a-z]))|(?:Left|Right)(?![a-z])"),
    re.compile(r"(?<![^\W_])[LRlr](?![^\W_])"),
    re.compile(r"(?<![A-Za-z])[LR](?![A-Za-z])"),
)


class Region(BaseModel):
    """One row of a lookup table."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    index: int = Field(ge=1, le=MAX_LABEL)  # its value in label maps, where 0 is the background
    name: str = Field(min_length=1)
    color: str = Field(pattern="^#[0-9a-f]{6}$")
    group: str | None = None
    mirror: int | None = None  # the index of the same region on the other side; its own on the midline
    totals: tuple[str, ...] = ()  # the summed volumes that it is part of

    @model_serializer(mode="wrap")
    def _for_fingerprint(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return as_first_released(self, dump(self))

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.color[1:]))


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
        pairs = zip(names.items(), distinct_colors(set()), strict=False)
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

    @property
    def sides(self) -> dict[int, str]:
        """Left or right by index, for the regions that have a side."""
        names = {region.index: region.name for region in self.regions}
        found = {}
        for region in (region for region in self.regions if region.mirror != region.index):
            # What a name shares with its mirror's, as the R of Area_R_L, says nothing of the side.
            own = _words(region.name) - _words(names.get(region.mirror or 0, ""))
            if side := side_in(" ".join(own)) or side_in(region.name):
                found[region.index] = side
        return found

    def check_values(self, values: Array | Iterable[int], file_name: str) -> None:
        """Refuse a label map, given whole or by its distinct values, that uses a number not listed here."""
        found = np.unique(values[values != 0]).tolist() if isinstance(values, np.ndarray) else values
        unknown = sorted(set(found) - {0, *self.indices})
        if unknown:
            raise InputError(
                f"{file_name}: holds label values that the lookup table lacks: {some_of(unknown)}. "
                "Add them to the table, or set them to 0 in the label map."
            )


def side_in(name: str) -> str | None:
    """Return the side that a region's name gives, unless it gives both.

    >>> side_in("ctx-lh-insula"), side_in("A9l_R"), side_in("Brain Stem"), side_in("Vermis L+R")
    ('left', 'right', None, None)
    """
    for pattern in _SIDES:
        if sides := {"left" if mark[0] in "lL" else "right" for mark in pattern.findall(name)}:
            return sides.pop() if len(sides) == 1 else None
    return None


def _words(name: str) -> Counter[str]:
    return Counter(re.findall(r"[^\W_]+", name))


def distinct_colors(taken: set[str]) -> Iterator[str]:
    """Yield colours that show on a grey scan. Irrational steps keep successive ones far apart."""
    for step in itertools.count():
        hue, saturation, value = (step * irrational % 1 for irrational in (0.6180340, 0.4142136, 0.7320508))
        rgb = colorsys.hsv_to_rgb(hue, 0.9 - 0.45 * saturation, 1 - 0.35 * value)
        color = "#" + "".join(f"{round(255 * channel):02x}" for channel in rgb)
        if color not in taken:
            taken.add(color)
            yield color


def some_of(items: list[int] | list[str], shown: int = 8) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(map(repr, items[:shown])) + more
