"""Register a person's sessions to their own mean, by the intensities themselves.

Tissue fractions would not do: they lean towards the template, and so show only part of a change. Each session
is interpolated alike, and the displacements sum to zero, so no session is special.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from bids_fil.compiled.threads import fill_planes, fill_rows
from bids_fil.compiled.vector import LANES
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.longitudinal.difference import Comparison
from bids_fil.longitudinal.visit import Visit
from bids_fil.register.membrane import Membrane


class _Level(NamedTuple):
    spacing: float  # mm, as is the next
    sigma: float
    steps: int
    sweeps: int


_COARSE = _Level(6, 2.5, 8, 40), _Level(4, 1.5, 5, 40), _Level(2, 1, 3, 16)
_FINE = _Level(2, 0, 2, 30), _Level(1, 0, 3, 14)  # at 1 mm alone, a third of the cortex's change is missed
_MARGIN = 4  # mm around the brain
# Near the end of the data, as of a stripped scan, a voxel shows where they end and not where the brain does.
_RIM = 1.0  # voxels of blur, within which
_SUPPORT = 0.97  # this much has to be known


def subject_grid(visits: Sequence[Visit], margin: float, spacing: float = 1.0) -> Grid:
    """Return a grid in the subject's space around the brain of every session."""
    corners = np.vstack([visit.extent for visit in visits])
    low, high = np.floor(corners.min(axis=0) - margin), np.ceil(corners.max(axis=0) + margin)
    shape = np.ceil((high - low) / spacing).astype(int) + 1
    return Grid(tuple(shape.tolist()), from_matvec(np.eye(3) * spacing, low))


def align(visits: Sequence[Visit]) -> None:
    """Give each session a smooth warp, good enough to average them."""
    grid = subject_grid(visits, _MARGIN, _COARSE[0].spacing)
    for visit in visits:
        visit.keep_field(Volume(np.zeros((*grid.shape, LANES), np.float32), grid))
    for level in _COARSE:
        _register(visits, level, None)


def follow(visits: Sequence[Visit], compartments: Volume) -> None:
    """Refine the warps, until they show by how much each numbered compartment has changed."""
    for level in _FINE:
        _register(visits, level, compartments)


def _register(visits: Sequence[Visit], level: _Level, compartments: Volume | None) -> None:
    if len(visits) == 1:  # which is its own mean
        return
    grid, widest = subject_grid(visits, _MARGIN, level.spacing), np.max([v.blur for v in visits], axis=0)
    for visit in visits:
        visit.keep_field(visit.warp.on_grid(grid).displacement)
        # A blurred structure would be matched by widening a sharp one.
        sigma = np.sqrt((level.sigma / visit.grid.spacing) ** 2 + widest**2 - visit.blur**2)
        visit.store["smooth"] = _smoothed(visit.intensities.data, sigma)
    numbers = np.zeros(grid.shape, np.uint16) if compartments is None else _nearest(compartments, grid)
    # The levels before the finest have settled the field far from the brain.
    movable = blur(numbers > 0, 2.0) > 0.02 if level is _FINE[-1] else np.ones(grid.shape, bool)
    membrane = Membrane(Volume(numbers, grid), movable)
    for _ in range(level.steps):
        _step(visits, membrane, level.sweeps)


def _smoothed(image: Floats, sigma: Array) -> Floats:
    known = fill_planes(np.empty_like(image), lambda planes: ~np.isnan(image[planes]))
    total = blur(fill_planes(np.empty_like(image), lambda planes: np.nan_to_num(image[planes])), sigma)
    weight = blur(known, sigma)
    support = weight if sigma.min() >= _RIM else blur(known, np.maximum(sigma, _RIM))
    return fill_planes(
        total,
        lambda at: np.where(support[at] < _SUPPORT, np.nan, total[at] / (weight[at] + np.float32(1e-6))),
    )


def _step(visits: Sequence[Visit], membrane: Membrane, sweeps: int) -> None:
    grid = membrane.grid
    total, count = np.zeros((2, *grid.shape), np.float32)
    for visit in visits:
        visit.store["warped"] = _add_warped(visit, grid, total.reshape(-1), count.reshape(-1))
    # Where a session's data end, the mean has an edge that is none of the brain's.
    usable = np.pad(((count > 1) & (np.abs(blur(count, 0.5) - count) < 0.05))[1:-1, 1:-1, 1:-1], 1)
    comparison = Comparison(Volume(total / np.maximum(count, 1), grid), usable)

    def improve(visit: Visit) -> Floats:
        field = visit.warp.displacement
        membrane.improve(field.data, comparison.mismatch(visit.store["warped"]), sweeps)
        visit.keep_field(field)
        return field.data

    if len(visits) == 2:  # they differ from their mean by opposite amounts
        opposite = improve(visits[0])
        visits[1].keep_field(Volume(np.negative(opposite, out=opposite), grid))
        return
    drift = np.zeros((*grid.shape, LANES), np.float32)
    for visit in visits:
        drift += improve(visit)
    drift /= len(visits)
    for visit in visits:
        field = visit.warp.displacement
        np.subtract(field.data, drift, out=field.data)
        visit.keep_field(field)


def _add_warped(visit: Visit, grid: Grid, total: Floats, count: Floats) -> Floats:
    """Return a session's smoothed intensities in the subject's space, and add them to the sums."""
    image = Volume(visit.store["smooth"], visit.grid).moved(np.linalg.inv(visit.pose).astype(np.float64))
    displacement = visit.warp.displacement.data.reshape(-1, LANES)

    def add(rows: slice) -> Floats:
        warped = sample(image, grid_points(grid, rows) + displacement[rows, :3])
        known = ~np.isnan(warped)
        total[rows] += np.where(known, warped, 0)
        count[rows] += known
        return warped

    return fill_rows(np.empty(grid.size, np.float32), add).reshape(grid.shape)


def _nearest(volume: Volume, grid: Grid) -> Array:
    """Both grids lie along the axes of the subject's space. Beyond its own, the volume's edge repeats."""
    data, to_voxel = volume.data, volume.grid.inverse @ grid.affine
    for axis, size in enumerate(grid.shape):
        places = to_voxel[axis, axis] * np.arange(size) + to_voxel[axis, 3]
        data = data.take(np.rint(places).astype(int), axis, mode="clip")
    return data
