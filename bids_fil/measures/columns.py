"""The columns of a labelling's table of regions. This list drives that table, its sidecar and the group's."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Volume
from bids_fil.labelling.result import (
    AREA,
    COUNTED,
    GREY_MATTER,
    THICKNESS,
    TISSUES,
    VOLUME,
    HeadMeasures,
    RegionValues,
)
from bids_fil.measures.cortex.regions import CorticalValues, measure_cortex
from bids_fil.model.lookup import LookupTable


@dataclass(frozen=True, eq=False)
class LabelledHead:
    """A head with one of its label maps, which a user may have edited."""

    head: HeadMeasures
    label_map: Volume
    lookup: LookupTable
    cut_regions: Collection[int]

    @cached_property
    def cortex(self) -> CorticalValues:
        if not self.head.cortex:
            return CorticalValues({}, {}, {}, ())
        grey = self.head.tissue[TISSUES.index("GM")]
        return measure_cortex(self.head.cortex, grey, self.label_map, self.lookup, self.cut_regions)


class RegionColumn(NamedTuple):
    description: str
    units: str | None = None
    group_table: str | None = None  # the stem of a table with a row for each labelling
    # Gives the values by index. A column that needs the labels' probabilities comes from `measure_regions`.
    measure: Callable[[LabelledHead], Mapping[int, float]] | None = None


COLUMNS = {
    VOLUME: RegionColumn("Best estimate of the volume within the field of view", "mm^3", "volumes"),
    COUNTED: RegionColumn("Volume of the region's voxels in the label map", "mm^3"),
    "quality_score": RegionColumn("From 0 to 1: how much the region looks like those of healthy brains"),
    "lesion_mm3": RegionColumn("Volume of the region within the lesion mask", "mm^3"),
    GREY_MATTER: RegionColumn(
        "Volume of the region's grey matter, without the fluid of its sulci",
        "mm^3",
        measure=lambda labelled: labelled.cortex.grey_matter,
    ),
    THICKNESS: RegionColumn(
        "Mean thickness of the cerebral cortex over the region's middle surface",
        "mm",
        "thickness",
        measure=lambda labelled: labelled.cortex.thickness,
    ),
    AREA: RegionColumn(
        "Area of the surface between the region's cortex and white matter",
        "mm^2",
        "area",
        measure=lambda labelled: labelled.cortex.area,
    ),
}


def group_tables() -> dict[str, str]:
    """Return the stem of the group's table for each column that has one."""
    return {name: column.group_table for name, column in COLUMNS.items() if column.group_table}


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
