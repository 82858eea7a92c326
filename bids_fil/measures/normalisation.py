"""Carry a head's images into MNI space: its own warp to the tissue template, composed with the bridge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.compiled.threads import fill_rows
from bids_fil.image.grid import Array, Floats, Grid, Volume, transform_points
from bids_fil.image.resample import (
    blur_present,
    box_blur,
    grid_points,
    pad_channels,
    sample,
    sample_grid,
    scatter_rows,
)
from bids_fil.image.smooth import blur
from bids_fil.model.bridge import Bridge
from bids_fil.register.warp import Warp

_INVERSE_STEPS = 3
_INVERSE_TOLERANCE = 0.05  # mm; a step that is shorter is the last


@dataclass(frozen=True, eq=False)
class Normalisation:
    """One head's way to MNI space and back. Every ``grid`` lies in MNI space, unless it says otherwise."""

    warp: Warp  # from MNI space to the scan's world, with its field on the 2 mm grid

    @classmethod
    def of(cls, points_to_scan: Volume, bridge: Bridge) -> Normalisation:
        """``points_to_scan`` is that of `HeadMeasures`."""
        return cls(bridge.warp.followed_by(_warp_through(points_to_scan)).unfolded())

    def labels(self, label_map: Volume, grid: Grid) -> Array:
        """Return the nearest voxel's label, and 0 beyond the scan."""
        to_voxel, shape = label_map.grid.inverse.astype(np.float32), label_map.grid.shape

        def at(rows: slice) -> Array:
            voxels = np.rint(transform_points(to_voxel, self.warp(grid_points(grid, rows)))).astype(np.intp).T
            inside = ((voxels >= 0) & (voxels < np.reshape(shape, (3, 1)))).all(axis=0)
            return label_map.data[tuple(voxels * inside)] * inside

        return fill_rows(np.empty(grid.size, label_map.data.dtype), at).reshape(grid.shape)

    def values(self, image: Volume, grid: Grid) -> Floats:
        """Return the image's mean over each voxel, and 0 where it has no value."""
        sigma = box_blur(image.grid, grid.moved(self.warp.after))
        blurred = blur_present(image.data, sigma) if sigma.max() > 0.2 else image.data
        source = Volume(np.ascontiguousarray(blurred, np.float32), image.grid)
        out = fill_rows(
            np.empty(grid.size, np.float32), lambda rows: sample(source, self.warp(grid_points(grid, rows)))
        )
        return np.nan_to_num(out, copy=False).reshape(grid.shape)

    def jacobian(self, grid: Grid) -> Floats:
        """Return how many mm3 of the scan each mm3 stands for."""
        scale = abs(np.linalg.det(self.warp.after @ self.warp.before))
        return sample_grid(self.warp.jacobian(), grid).data * np.float32(scale)

    def points_to_scan(self) -> Volume:
        """For each node of the field, its position in the scan's world."""
        grid = self.warp.displacement.grid
        return Volume(self.warp(grid_points(grid)).reshape(*grid.shape, 3), grid)

    def points_to_mni(self, nodes: Grid) -> Volume:
        """For nodes in the scan's world, their position in MNI space."""
        back = self.warp.inverse()

        def at(rows: slice) -> Floats:
            # The inverse is exact at its own nodes alone, which are not these.
            points = (wanted := back(grid_points(nodes, rows))).copy()
            unsolved = np.arange(len(points))
            for _ in range(_INVERSE_STEPS):
                trial = points.take(unsolved, axis=0)
                step = wanted.take(unsolved, axis=0) - back(self.warp(trial))
                scatter_rows(points, unsolved, trial + step)
                unsolved = unsolved[np.einsum("nc,nc->n", step, step) > _INVERSE_TOLERANCE**2]
            return points

        exact = fill_rows(np.empty((nodes.size, 3), np.float32), at).reshape(*nodes.shape, 3)
        # Readers interpolate linearly, which cuts each bend by an eighth of its second difference midway
        # between the nodes. This blur adds as much, so taking its effect away makes up for that.
        inner, cut = (slice(1, -1),) * 3, blur(exact, 0.5)
        cut -= exact
        exact[inner] -= cut[inner]
        return Volume(exact, nodes)


def _warp_through(points: Volume) -> Warp:
    """Return the warp that takes each node to its point, and goes on as an affine map beyond them."""
    grid, every_fourth, affine = points.grid, [slice(None, None, 4)] * 3, np.eye(4)
    nodes = grid_points(grid.crop(every_fourth))
    design = np.column_stack([nodes, np.ones(len(nodes))])
    affine[:3] = np.linalg.lstsq(design, points.crop(every_fourth).data.reshape(-1, 3))[0].T
    field = transform_points(np.linalg.inv(affine).astype(np.float32), points.data.reshape(-1, 3))
    field -= grid_points(grid)
    return Warp(Volume(pad_channels(field).reshape(*grid.shape, -1), grid), np.eye(4), affine)
