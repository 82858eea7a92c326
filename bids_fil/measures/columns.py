"""The columns of a labelling's table of regions. This list drives that table, its sidecar and the group's."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Volume
from bids_fil.labelling.result import RegionValues
from bids_fil.model.lookup import LookupTable

VOLUME, COUNTED = "volume_mm3", "counted_mm3"
GREY_MATTER, THICKNESS, AREA = "grey_matter_mm3", "thickness_mm", "area_mm2"


class RegionColumn(NamedTuple):
    description: str
    units: str | None = None
    group_table: str | None = None  # the stem of a table with a row for each labelling


COLUMNS = {
    VOLUME: RegionColumn("Best estimate of the volume within the field of view", "mm^3", "volumes"),
    COUNTED: RegionColumn("Volume of the region's voxels in the label map", "mm^3"),
    "quality_score": RegionColumn("From 0 to 1: how much the region looks like those of healthy brains"),
    "lesion_mm3": RegionColumn("Volume of the region within the lesion mask", "mm^3"),
    GREY_MATTER: RegionColumn("Volume of the region's grey matter, without the fluid of its sulci", "mm^3"),
    THICKNESS: RegionColumn(
        "Mean thickness of the cerebral cortex over the region's middle surface", "mm", "thickness"
    ),
    AREA: RegionColumn("Area of the surface between the region's cortex and white matter", "mm^2", "area"),
}


def counted_volumes(label_map: Volume, lookup: LookupTable) -> dict[int, float]:
    counts = count_voxels(label_map)
    return {index: counts.get(index, 0) * label_map.grid.voxel_volume for index in lookup.indices}


def count_voxels(label_map: Volume) -> dict[int, int]:
    """Return the number of voxels of each region that the map holds."""
    values, numbers = np.unique(label_map.data[label_map.data != 0], return_counts=True)
    return dict(zip(values.tolist(), numbers.tolist(), strict=True))


def after_edit(before: RegionValues, counted: Mapping[int, float], touched: Collection[int]) -> RegionValues:
    """Return the columns of an edited map, whose regions have the ``counted`` volumes.

    A touched region's volume moves by what the edit added or took, and its other values are no longer known.

    >>> before = {VOLUME: {1: 10.5, 2: 7.25}, COUNTED: {1: 10, 2: 7}, "quality_score": {1: 0.9, 2: 0.8}}
    >>> after_edit(before, {1: 12, 2: 7}, [1])
    {'volume_mm3': {1: 12.5, 2: 7.25}, 'counted_mm3': {1: 12, 2: 7}, 'quality_score': {2: 0.8}}
    """
    volumes = dict(before[VOLUME])
    for index in touched:
        volumes[index] = counted[index] and max(volumes[index] + counted[index] - before[COUNTED][index], 0)
    kept = {name: {i: x for i, x in values.items() if i not in touched} for name, values in before.items()}
    return kept | {VOLUME: volumes, COUNTED: counted}
