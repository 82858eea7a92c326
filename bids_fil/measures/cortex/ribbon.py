"""Find the two borders of the cortex: the anatomy from the labels, and their place from the intensities."""

from __future__ import annotations

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid, Volume, transform_points
from bids_fil.image.resample import sample, to_bytes
from bids_fil.image.smooth import blur
from bids_fil.labelling.cortex import Anatomy, Ribbon
from bids_fil.measures.cortex.fractions import PartialVolumes
from bids_fil.measures.cortex.profiles import REACH, thickness_along
from bids_fil.measures.cortex.surface import crossings_of, nearest_crossing

MARGIN = REACH + 3  # mm of `Anatomy.OUTSIDE` that a grid must have on every side
_NORMALS = 1.1  # mm, the sigma over which the white surface's direction is taken
_MIDDLE = 0.4  # mm to either side of the middle of the cortex, where it is purest
_BLUR = 1.25  # mm over which a border is spread


def find_ribbon(volumes: PartialVolumes, anatomy: Volume) -> Ribbon:
    """The labels take in fluid, so the cortex's intensity is read again in the middle of a first ribbon."""
    first = _Borders(volumes, volumes.mean_of(volumes.core_of(Anatomy.CORTEX)), anatomy)
    grey = volumes.mean_of(first.middle())
    del first
    return _Borders(volumes, grey, anatomy).ribbon()


class _Borders:
    def __init__(self, volumes: PartialVolumes, grey: Floats, anatomy: Volume) -> None:
        self._grid = grid = anatomy.grid
        self._anatomy, spacing = anatomy.data, grid.spacing.astype(np.float32)
        level = volumes.white_level(grey)
        crossings = crossings_of(level)
        self._nearest, self._depth = nearest_crossing(crossings, grid.shape, grid.spacing, REACH)
        np.negative(self._depth, out=self._depth, where=level > 0)
        near_white = blur((level + 0.5).clip(0, 1) * (self._depth < _BLUR), _NORMALS / spacing)
        self._points = crossings.points(grid.shape)
        normals = _downhill(near_white, self._points, spacing)
        # Each crossing stands for a voxel's face, as far as that is turned the way of the surface.
        facing = normals[np.arange(len(normals)), crossings.axes]
        facing *= np.where(level.reshape(-1)[crossings.voxels] > 0, 1, -1)
        self._areas = facing.clip(0) * np.float32(grid.voxel_volume) / spacing[crossings.axes]
        self._normals = normals / spacing
        self._fluid = volumes.fluid_fraction(grey, near_white)
        self._thickness = thickness_along(self._points, self._normals, self._fluid, self._depth)

    def middle(self) -> Array:
        voxels = np.flatnonzero((self._anatomy == Anatomy.CORTEX) & (self._depth < REACH))
        half = self._thickness[self._nearest.reshape(-1)[voxels]] / 2
        mask = np.zeros(self._grid.shape, bool)
        mask.reshape(-1)[voxels] = np.abs(self._depth.reshape(-1)[voxels] - half) < _MIDDLE
        return mask

    def ribbon(self) -> Ribbon:
        """Keep the profiles that run through cortex, and so not those of the medial wall."""
        inside = self._points + self._normals * np.maximum(0.6 * self._thickness, 1)[:, None]
        kept = self._anatomy[tuple(np.rint(inside).astype(np.int32).T)] == Anatomy.CORTEX
        width = np.float32(self._grid.voxel_volume ** (1 / 3))
        voxels = np.flatnonzero((self._depth > -width / 2) & (self._depth < REACH))
        nearest, depth, fluid = self._nearest.take(voxels), self._depth.take(voxels), self._fluid.take(voxels)
        beyond = depth - self._thickness[nearest]
        fractions = (0.5 + depth / width).clip(0, 1) - fluid.clip(0) * (beyond > -_BLUR)
        fractions *= ((_BLUR - beyond) * 2).clip(0, 1) * kept[nearest]
        held, affine = fractions > 0, self._grid.affine.astype(np.float32)
        return Ribbon(
            points=transform_points(affine, self._points[kept]),
            normals=self._normals[kept] @ affine[:3, :3].T,
            areas=self._areas[kept],
            thickness=self._thickness[kept],
            white=to_bytes((0.5 - self._depth / width).clip(0, 1)),
            voxels=voxels[held].astype(np.int32),
            fractions=fractions[held],
            nearest=(np.cumsum(kept, dtype=np.int32) - 1)[nearest[held]],
        )


def _downhill(values: Floats, points: Floats, spacing: Floats) -> Floats:
    """Return unit vectors against the gradient, at points that are given in voxels."""
    volume = Volume(values, Grid(values.shape, np.eye(4)))
    steps = np.eye(3, dtype=np.float32) / 2
    slopes = (
        np.column_stack([sample(volume, points - h) - sample(volume, points + h) for h in steps]) / spacing
    )
    return slopes / (np.sqrt(np.einsum("ij,ij->i", slopes, slopes))[:, None] + 1e-9)
