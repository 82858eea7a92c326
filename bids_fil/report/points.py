"""Links to scans, in tables and on the marks of plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Link:
    text: str
    target: str | None = None  # relative to the output folder; None if there is no page to open


class Point(NamedTuple):
    """A place in a plot, in pixels, that names a scan when it is pointed at."""

    x: int
    y: int
    about: Link
    others: int  # further scans in the same place
