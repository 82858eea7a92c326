"""A labelling's table of regions."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Volume
from bids_fil.io.text import MISSING, read_table, tsv_text
from bids_fil.labelling.result import RegionRow
from bids_fil.model.lookup import LookupTable, Region

_COLUMNS = ("index", "name", "volume_mm3", "counted_mm3", "quality_score", "lesion_mm3", "color")


def count_voxels(label_map: Volume) -> dict[int, int]:
    """Return the number of voxels of each region that the map holds."""
    values, numbers = np.unique(label_map.data[label_map.data != 0], return_counts=True)
    return dict(zip(values.tolist(), numbers.tolist(), strict=True))


def counted_volumes(label_map: Volume, lookup: LookupTable) -> dict[int, float]:
    counts = count_voxels(label_map)
    return {index: counts.get(index, 0) * label_map.grid.voxel_volume for index in lookup.indices}


def regions_text(rows: Mapping[int, RegionRow], lookup: LookupTable) -> str:
    def cells(region: Region) -> list[object]:
        numbers = (None if x is None else round(x, 3) for x in rows[region.index])
        return [region.index, region.name, *numbers, region.color]  # this table hides the one at the top

    return tsv_text(_COLUMNS, map(cells, lookup.regions))


def read_regions(path: Path) -> dict[int, RegionRow]:
    """Before release 0.4.0 the volume was the counted one, and the only column of numbers."""

    def optional(cell: str) -> float | None:
        return None if cell in ("", MISSING) else float(cell)

    rows = read_table(path, required=("index", "volume_mm3"))
    try:
        return {
            int(row["index"]): RegionRow(
                volume=float(row["volume_mm3"]),
                counted=float(row.get("counted_mm3", row["volume_mm3"])),
                quality=optional(row.get("quality_score", "")),
                lesion=optional(row.get("lesion_mm3", "")),
            )
            for row in rows
        }
    except ValueError as error:
        raise InputError(f"{path}: {error}. Run the participant level again with --overwrite.") from error
