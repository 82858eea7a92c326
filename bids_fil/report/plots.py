"""Strip plots: a row for each region, with a tick for each scan and a dot for the mean."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fil.model.lookup import LookupTable
from bids_fil.report.points import Link, Point

WIDTH = 290  # of the axis, in pixels
VOLUME_RANGE = 2.0  # the axis ends at this many times the mean, and at its reciprocal
_LINKED = 20  # ticks at each end of a strip; linking all would make the page of a large study slow


class Spread:
    """Values as a histogram, so that neither memory nor the page grows with their number.

    >>> spread = Spread()
    >>> for value in (0.5, 0.5001, 0.8): spread.add(value)
    >>> round(spread.mean, 4), spread.counts
    (0.6, Counter({0.5: 2, 0.8: 1}))
    """

    def __init__(self) -> None:
        self.counts: Counter[float] = Counter()
        self.scans: dict[float, Link] = {}  # the first in each bin
        self.count, self.mean, self._squares = 0, 0.0, 0.0

    def add(self, value: float, about: Link | None = None) -> None:
        self.counts[rounded := float(f"{value:.3g}")] += 1
        if about:
            self.scans.setdefault(rounded, about)
        self.count, before = self.count + 1, value - self.mean
        self.mean += before / self.count
        self._squares += before * (value - self.mean)

    @property
    def sd(self) -> float:
        return math.sqrt(self._squares / (self.count - 1)) if self.count > 1 else math.nan


@dataclass(frozen=True)
class Axis:
    """A linear axis between round numbers.

    >>> Axis.around([0.72, 0.87], 200).ticks
    {'0.7': 0.0, '0.75': 50.0, '0.8': 100.0, '0.85': 150.0, '0.9': 200.0}
    """

    first: int  # in steps
    last: int
    step: float
    pixels: int

    @classmethod
    def around(cls, values: Sequence[float], pixels: int, least_step: float = 0) -> Axis:
        low, high = min(values), max(values)
        rough = max((high - low) / 4, abs(high) / 1000, least_step) or 1
        power = 10 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        first = math.floor(low / step)
        return cls(first, max(math.ceil(high / step), first + 1), step, pixels)

    def __call__(self, value: float) -> float:
        return self.pixels * (value / self.step - self.first) / (self.last - self.first)

    @property
    def ticks(self) -> dict[str, float]:
        return {
            f"{n * self.step:,.10g}": round(self(n * self.step), 1) for n in range(self.first, self.last + 1)
        }


class RegionSpreads:
    """A Spread for each region's index."""

    def __init__(self) -> None:
        self.by_index: defaultdict[int, Spread] = defaultdict(Spread)

    def add(self, values: Mapping[int, float], about: Link | None = None) -> None:
        for index, value in values.items():
            self.by_index[index].add(value, about)


@dataclass(frozen=True)
class Strip:
    name: str
    ticks: str  # an SVG path
    points: list[Point]
    position: float  # of the mean, in pixels
    mean: str
    marked: bool = False  # as a region that should not be used


@dataclass(frozen=True)
class Plot:
    title: str
    axis: dict[str, float]  # position by label
    strips: list[Strip]
    width: int = WIDTH


def dice_plots(spreads: RegionSpreads, lookup: LookupTable) -> list[Plot]:
    """Return a plot for each group of regions, on an axis from 0 to 1."""
    axis = {f"{value:g}": WIDTH * value for value in (0, 0.2, 0.4, 0.6, 0.8, 1)}
    return [
        Plot(group, axis, [_dice_strip(name, spread) for name, spread in regions.items()])
        for group, regions in _by_group(spreads, lookup).items()
    ]


def volume_plots(spreads: RegionSpreads, lookup: LookupTable, marked: Collection[str] = ()) -> list[Plot]:
    """Return a plot for each group of regions, on a logarithmic axis relative to each region's mean."""
    axis = {f"{ratio:.0%}": _ratio_position(ratio) for ratio in (0.5, 0.75, 1, 1.5, 2)}
    return [
        Plot(group, axis, [_volume_strip(name, spread, name in marked) for name, spread in regions.items()])
        for group, regions in _by_group(spreads, lookup).items()
    ]


def group_plot(title: str, groups: Mapping[str, Spread], *, in_ml: bool) -> Plot:
    """Return a plot with a row for each group of scans."""
    unit = 1000 if in_ml else 1
    values = [value / unit for spread in groups.values() for value in (*spread.counts, spread.mean)]
    axis, strips = Axis.around(values, WIDTH), []
    for name, spread in groups.items():
        ticks, mean = _ticks([axis(value / unit) for value in spread.counts], spread), spread.mean / unit
        strips.append(
            Strip(f"{name} (n = {spread.count:,})", *ticks, axis(mean), f"{mean:,.{1 if in_ml else 3}f}")
        )
    return Plot(title.replace("_", " ") + ", ml" * in_ml, axis.ticks, strips)


def _by_group(spreads: RegionSpreads, lookup: LookupTable) -> dict[str, dict[str, Spread]]:
    groups: dict[str, dict[str, Spread]] = defaultdict(dict)
    for region in lookup.regions:
        if region.index in spreads.by_index:
            groups[region.group or "regions"][region.name] = spreads.by_index[region.index]
    return groups


def _dice_strip(name: str, spread: Spread) -> Strip:
    positions = [WIDTH * value for value in spread.counts]
    return Strip(name, *_ticks(positions, spread), WIDTH * spread.mean, f"{spread.mean:.3f}")


def _volume_strip(name: str, spread: Spread, marked: bool) -> Strip:
    mean = spread.mean
    positions = [_ratio_position(value / mean if mean else 1) for value in spread.counts]
    return Strip(name, *_ticks(positions, spread), _ratio_position(1), f"{mean:,.0f}", marked)


def _ratio_position(ratio: float) -> float:
    return WIDTH * (1 + math.log(min(max(ratio, 1 / VOLUME_RANGE), VOLUME_RANGE), VOLUME_RANGE)) / 2


def _ticks(positions: list[float], spread: Spread) -> tuple[str, list[Point]]:
    """Draw a tick at each occupied pixel. It grows with the count, so a large study still shows a shape."""
    pixels = np.rint(positions).astype(int)
    counts = np.bincount(pixels, list(spread.counts.values()))
    halves = np.rint(3 + 3 * (counts - 1) / max(counts.max() - 1, 3)).astype(int)
    named = {
        x: spread.scans[v] for v, x in zip(spread.counts, pixels.tolist(), strict=True) if v in spread.scans
    }
    points = [Point(x, 0, named[x], int(counts[x]) - 1) for x in sorted(named)]
    del points[_LINKED:-_LINKED]
    return "".join(f"M{x} -{halves[x]}v{2 * halves[x]}" for x in np.flatnonzero(counts)), points
