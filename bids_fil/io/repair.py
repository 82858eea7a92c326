"""Undo what converters do to intensities: values that wrapped around, and padding with an extreme value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fil.image.grid import Array, Volume
from bids_fil.image.resample import faces
from bids_fil.io.scan import Scan

_LEAST_PADDING = 1e-3  # of the voxels
_FAR = 0.5  # of the range of the other values
_NEARLY = 0.05  # of the range; a wrapped scan fills it to both ends
_MOST_WRAPPED = 0.3  # of the bright voxels; with more, the scan is a signed one
_RINGING = 0.1  # of the brightest value; interpolation leaves negative values up to about here


def repair_intensities(scan: Scan) -> Scan:
    """Return the scan with a warning for each repair; the very scan if there is nothing to repair."""
    data, warnings = scan.volume.data, []
    low, high = float(np.nanmin(data)), float(np.nanmax(data))
    fills = [value for value in (low, high) if _fills_an_edge(data, value)]
    if (wrapped := _wrapped(data, low, high, fills)) is not None:
        span = high - low
        period = 2.0 ** np.ceil(np.log2(span)) if low.is_integer() and high.is_integer() else span
        data = np.where(wrapped, data + np.float32(period), data)
        warnings.append(
            f"{scan.name}: {np.count_nonzero(wrapped):,} of its brightest voxels had overflowed into "
            "negative numbers, and were restored."
        )
    for value in fills:
        if (background := _background_for(data, value)) is not None:
            data = np.where(data == value, np.float32(background), data)
            warnings.append(f"{scan.name}: the value {value:g} is padding, and was taken as background.")
    if not warnings:
        return scan
    return replace(scan, volume=Volume(data, scan.grid), warnings=(*scan.warnings, *warnings))


def _fills_an_edge(data: Array, value: float) -> bool:
    return bool((faces(data) == value).any() and np.count_nonzero(data == value) > _LEAST_PADDING * data.size)


def _wrapped(data: Array, low: float, high: float, fills: Sequence[float]) -> Array | None:
    """Find the voxels that passed the largest signed integer. Those border on the brightest ones."""
    if abs(high + low) > _NEARLY * (high - low):
        return None
    negative = (data < -_RINGING * high) & ~np.isin(data, fills)
    if np.count_nonzero(negative) > _MOST_WRAPPED * np.count_nonzero(data > _RINGING * high):
        return None
    beside = data[1:][negative[:-1] & (data[1:] >= 0)]
    return negative if len(beside) and np.median(beside) > high / 2 else None


def _background_for(data: Array, value: float) -> float | None:
    """Return what belongs in place of ``value``, or None if that may well be a measured intensity."""
    others = data[(data != value) & ~np.isnan(data)]
    darkest, brightest = float(others.min()), float(others.max())
    gap = max(darkest - value, value - brightest)
    far = gap > _FAR * (np.percentile(others[:: len(others) // 200_000 + 1], 99) - darkest) > 0
    return min(darkest, 0) if value != 0 and (far or value < 0 <= darkest) else None
