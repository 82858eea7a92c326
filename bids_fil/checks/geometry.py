"""Whether the header's voxel sizes can be true."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bids_fil.image.grid import Array, Grid
from bids_fil.measures.head_size import HeadShape

HUMAN_SIZES = (950e3, 2100e3)  # mm3
_MOST_STRETCH = 0.11  # the log of a proportion
_ENOUGH = 0.45  # of the brain, a hemisphere for one; with less, the shape is the template's guess
_DIRECTIONS = ("left to right", "back to front", "bottom to top")
_SAME_SPACING = 0.02


def shape_warnings(shape: HeadShape, grid: Grid, coverage: float) -> list[str]:
    """Name a size or proportions that are not a human's, with their likely cause."""
    if coverage < _ENOUGH:
        return []
    voxel = f"the header's voxel size of {in_mm(grid.spacing)}"
    axis = int(np.abs(np.log(shape.proportions)).argmax())
    if abs(math.log(shape.proportions[axis])) > _MOST_STRETCH:
        ratio = shape.proportions[axis] ** 1.5  # against the other two axes
        cause = "ignored a gap between the slices" if ratio < 1 else "ignored an overlap of the slices"
        return [
            f"The head's proportions are not a human's: from {_DIRECTIONS[axis]} it is {abs(ratio - 1):.0%} "
            f"{'shorter' if ratio < 1 else 'longer'} than its size in the other directions suggests. Check "
            f"{voxel}: the conversion may have {cause}. Every volume would then be wrong."
        ]
    low, high = HUMAN_SIZES
    if low <= shape.size <= high:
        return []
    other = "it is of a small child or an animal" if shape.size < low else "it was resized to a template"
    return [
        f"The head's size is {shape.size / 1e3:,.0f} ml, where adults and children of school age have "
        f"{low / 1e3:,.0f} to {high / 1e3:,.0f}. Either {voxel} is wrong, and every volume with it, "
        f"or {other}."
    ]


def spacing_warnings(name: str, metadata: Mapping[str, Any], grid: Grid) -> list[str]:
    """Compare the slice spacing in a scan's sidecar with its header.

    ``SliceThickness`` is no evidence: slices may have gaps, and may overlap.
    """
    try:
        stated = abs(float(metadata.get("SpacingBetweenSlices", 0)))
    except (TypeError, ValueError):
        return []
    if not 0 < stated < math.inf or np.isclose(grid.spacing, stated, rtol=_SAME_SPACING).any():
        return []
    return [
        f"{name}: its sidecar gives a slice spacing of {stated:g} mm (SpacingBetweenSlices), but its header "
        f"a voxel size of {in_mm(grid.spacing)}. Unless the scan was resampled, one of them is wrong. "
        "If that is the header, so is every volume: convert the scan again."
    ]


def in_mm(spacing: Array) -> str:
    return " x ".join(f"{size:.3g}" for size in spacing) + " mm"
