"""Divide the cortex among the regions of a label map."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.nearest import nearest, nearest_on
from bids_fil.image.resample import grid_points
from bids_fil.labelling.cortex import Anatomy, Cortex, Ribbon
from bids_fil.measures.cortex.anatomy import composition, label_ids_of
from bids_fil.model.lookup import LookupTable, some_of

# Where a profile looks for its region: in turn, at these parts of its length. Protocols draw thick or thin.
_DEPTHS = (0.5, 0.75, 0.25, 1.0, 0.0, 1.3, -0.3)
NOT_MEASURED = "Cortical thickness, area and grey matter are n/a"
_MOST_UNSEEN = 0.02  # of a region's voxels
_THINNEST = 0.5  # mm
_LEAST_AREA = 10.0  # mm2


class CorticalValues(NamedTuple):
    """By index. The last two have only regions of the cerebral cortex."""

    grey_matter: dict[int, float]
    thickness: dict[int, float]
    area: dict[int, float]
    warnings: tuple[str, ...]  # why cortical regions have no values


def measure_cortex(
    cortex: Cortex, grey: Array, label_map: Volume, lookup: LookupTable, cut: Collection[int] = ()
) -> CorticalValues:
    """``grey`` is the tissue map, in 255ths on the label map's grid. It serves for all that is not cortex."""
    count, indices = len(lookup.indices) + 1, np.array([0, *lookup.indices])
    voxels = np.flatnonzero(label_map.data)
    label_ids = label_ids_of(lookup, label_map.data.reshape(-1)[voxels])
    points, cortical = grid_points(label_map.grid, voxels), _cortical(cortex, label_map, lookup)
    missing = np.bincount(label_ids, nearest(cortex.unseen, points), count)
    unseen = cortical & (missing > _MOST_UNSEEN * np.bincount(label_ids, minlength=count))
    # Cortex that lies under another label has gone to the nearest gyrus.
    fractions = grey.reshape(-1)[voxels] * ~nearest(cortex.spread(np.True_), points)
    volume = np.bincount(label_ids, fractions, count) / 255 * label_map.grid.voxel_volume
    area: Array = np.zeros(count)
    thickness = area
    if ribbon := cortex.ribbon:
        owners = _owners(ribbon, label_map, lookup, cortical)
        area = np.bincount(owners, ribbon.areas, count)
        around = np.bincount(ribbon.nearest, ribbon.fractions, len(owners)) * cortex.scan.grid.voxel_volume
        in_ribbon = np.bincount(owners, around, count)
        # The mean is over the middle surface: the white one is small under crowns, and large around fundi.
        middle_area = np.bincount(owners, around / ribbon.thickness.clip(_THINNEST), count)
        thickness, volume = in_ribbon / middle_area.clip(1e-6), np.where(cortical, in_ribbon, volume)
    whole = ~np.isin(indices, [0, *cut]) & ~unseen
    measured = whole & cortical & (area >= _LEAST_AREA)

    names = np.array([region.name for region in lookup.regions])
    causes = {
        "the field of view or a lesion mask leaves out a part": cortical & ~whole,
        "no white matter was found under the cortex": cortical & whole & ~measured,
    }
    warnings = [
        f"{NOT_MEASURED} where {cause}: {some_of(names[lost[1:]].tolist())}."
        for cause, lost in causes.items()
        if ribbon and lost.any()
    ]

    def by_index(values: Array, known: Array) -> dict[int, float]:
        return dict(zip(indices[known].tolist(), values[known].tolist(), strict=True))

    return CorticalValues(
        by_index(volume, measured | (whole & ~cortical)),
        by_index(thickness, measured),
        by_index(area, measured),
        (*cortex.warnings, *warnings) if cortical.any() else (),
    )


def thickness_map(
    cortex: Cortex | None, label_map: Volume, lookup: LookupTable, measured: Collection[int]
) -> Floats:
    """Return the thickness at each voxel that is at least half cortex of a ``measured`` region, or 0."""
    if not (cortex and (ribbon := cortex.ribbon)):
        return np.zeros(label_map.grid.shape, np.float32)
    owners = _owners(ribbon, label_map, lookup, _cortical(cortex, label_map, lookup))
    thickness = ribbon.thickness * np.isin([0, *lookup.indices], list(measured))[owners]
    return nearest_on(cortex.spread(thickness[ribbon.nearest] * (ribbon.fractions >= 0.5)), label_map.grid)


def _cortical(cortex: Cortex, label_map: Volume, lookup: LookupTable) -> Array:
    """By label id."""
    return composition(cortex.anatomy, label_map, lookup) == Anatomy.CORTEX


def _owners(ribbon: Ribbon, label_map: Volume, lookup: LookupTable, cortical: Array) -> Array:
    """Return the label id of each profile, or 0."""
    owners = np.zeros(len(ribbon.points), np.uint16)
    for depth in _DEPTHS:
        free = np.flatnonzero(owners == 0)
        points = ribbon.points[free] + ribbon.normals[free] * (depth * ribbon.thickness[free, None])
        found = label_ids_of(lookup, nearest(label_map, points))
        owners[free] = found * cortical[found]
    return owners
