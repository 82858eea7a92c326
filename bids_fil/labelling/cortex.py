"""The cerebral cortex of a head, whatever atlas divides it. `measures/cortex/` finds it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bids_fil.image.grid import Array, Floats, Volume


class Anatomy(IntEnum):
    """What the labels say of a voxel. That may be a millimetre off: the intensities place the borders."""

    OUTSIDE = 0
    CORTEX = 1
    OTHER_GREY = 2  # hippocampus, amygdala and cerebellum
    WHITE = 3  # from here on, all lies within the white surface
    VENTRICLE = 4
    DEEP_GREY = 5


@dataclass(frozen=True, eq=False)
class Ribbon:
    """The cortex as profiles, each of which stands on a patch of the white surface of under a mm2."""

    points: Floats  # (n, 3), mm
    normals: Floats  # (n, 3), outwards
    areas: Floats  # mm2
    thickness: Floats  # mm
    white: Array  # uint8, on the grid: 255 times how much of each voxel lies within the white surface
    voxels: Array  # flat indices of the voxels that hold cortex
    fractions: Floats  # how much of each of those is cortex
    nearest: Array  # and the number of its nearest profile


@dataclass(frozen=True, eq=False)
class Cortex:
    """All lies on one grid around the brain, in the world of the first scan."""

    scan: Volume  # without its bias; where it is NaN, the anatomy alone decides
    anatomy: Volume  # uint8 of `Anatomy`
    unseen: Volume  # bool: masked, or outside the scan
    ribbon: Ribbon | None  # None if the scan does not allow it, for a reason among the warnings
    warnings: tuple[str, ...] = ()

    def spread(self, values: Array | np.generic) -> Volume:
        """Return a volume with these values at the ribbon's voxels, and 0 elsewhere."""
        out = np.zeros(self.scan.grid.size, values.dtype)
        if self.ribbon:
            out[self.ribbon.voxels] = values
        return Volume(out.reshape(self.scan.grid.shape), self.scan.grid)
