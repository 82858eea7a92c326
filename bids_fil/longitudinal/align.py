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
from bids_fil.tissue.intensity import raised


class _Level(NamedTuple):
    spacing: float  # mm, as is the next
    sigma: float
    steps: int
    sweeps: int
    softness: float  # the weight of a difference as large as a clear edge, against the membrane


_COARSE = _Level(6, 2.5, 8, 40, 30), _Level(4, 1.5, 5, 40, 30), _Level(2, 1, 3, 16, 30)
# The last is soft enough for the outer surface of a gyrus to move without its inner one.
_FINE = _Level(2, 0, 2, 30, 100), _Level(1, 0, 3, 14, 350)
_MARGIN = 5  # mm around the brain
# Near the end of the data, as of a stripped scan, a voxel shows where they end and not where the brain does.
_RIM = 1.0  # voxels of blur, within which
_SUPPORT = 0.97  # this much has to be known
_POWER_STEP = 0.3  # the most by which a level changes the log of a session's power
_FLAT = 10  # percent of the brain's blocks of 3 x 3 x 3 voxels, which hold little but noise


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
        visit.keep_power(1.0)
    for level in _COARSE:
        _register(visits, level, None)


def follow(visits: Sequence[Visit], compartments: Volume) -> None:
    """Refine the warps, until they show where the brain has changed.

    Each numbered compartment may change evenly at no cost, so its faint borders follow its clear ones.
    """
    # Thick slices show an edge differently in each pose, which a soft warp would take for change.
    thickness = max(visit.thickness for visit in visits)
    for level in _FINE:
        _register(visits, level._replace(softness=level.softness / thickness**2), compartments)


def _register(visits: Sequence[Visit], level: _Level, compartments: Volume | None) -> None:
    if len(visits) == 1:  # which is its own mean
        return
    grid, widest = subject_grid(visits, _MARGIN, level.spacing), np.max([v.blur for v in visits], axis=0)
    precisions = []
    for visit in visits:
        visit.keep_field(visit.warp.on_grid(grid).displacement)
        # A blurred structure would be matched by widening a sharp one.
        sigma = np.sqrt((level.sigma / visit.grid.spacing) ** 2 + widest**2 - visit.blur**2)
        visit.store["smooth"] = smooth = _smoothed(raised(visit.intensities.data, visit.power), sigma)
        precisions.append(1 / _noise_variance(smooth))
    numbers = np.zeros(grid.shape, np.uint16) if compartments is None else _nearest(compartments, grid)
    # The levels before the finest have settled the field far from the brain.
    finest = level.spacing == _FINE[-1].spacing
    movable = blur(numbers > 0, 2.0) > 0.02 if finest else np.ones(grid.shape, bool)
    membrane = Membrane(Volume(numbers, grid), movable)
    for _ in range(level.steps):
        powers = _step(visits, precisions, membrane, level)
    # The next level applies the power before it interpolates, which would else move the edges.
    steps = np.clip(powers, -_POWER_STEP, _POWER_STEP)
    for visit, step in zip(visits, steps - steps.mean(), strict=True):
        visit.keep_power(visit.power * np.exp(-step))


def _noise_variance(image: Floats) -> float:
    x, y, z = (size // 3 for size in image.shape)
    blocks = image[: 3 * x, : 3 * y, : 3 * z].reshape(x, 3, y, 3, z, 3)[::2].transpose(0, 2, 4, 1, 3, 5)
    rows = blocks[blocks[..., 1, 1, 1] > 0.5].reshape(-1, 27)
    variances = rows[~np.isnan(rows).any(axis=1)].var(axis=1)
    return float(np.percentile(variances, _FLAT)) + 1e-6 if len(variances) else 1.0


def _smoothed(image: Floats, sigma: Array) -> Floats:
    known = fill_planes(np.empty_like(image), lambda planes: ~np.isnan(image[planes]))
    total = blur(fill_planes(np.empty_like(image), lambda planes: np.nan_to_num(image[planes])), sigma)
    weight = blur(known, sigma)
    support = weight if sigma.min() >= _RIM else blur(known, np.maximum(sigma, _RIM))
    return fill_planes(
        total,
        lambda at: np.where(support[at] < _SUPPORT, np.nan, total[at] / (weight[at] + np.float32(1e-6))),
    )


def _step(visits: Sequence[Visit], precisions: Sequence[float], membrane: Membrane, level: _Level) -> Array:
    """Improve the warps, and return each session's `Difference.power`."""
    grid = membrane.grid
    sums = np.zeros((4, *grid.shape), np.float32)
    for visit, precision in zip(visits, precisions, strict=True):
        visit.store["warped"] = _add_warped(visit, precision / max(precisions), grid, sums.reshape(4, -1))
    total, count, weighted, weight = sums
    # Where a session's data end, the mean has an edge that is none of the brain's.
    usable = np.pad(((count > 1) & (np.abs(blur(count, 0.5) - count) < 0.05))[1:-1, 1:-1, 1:-1], 1)
    mean = total / np.maximum(count, 1)
    comparison = Comparison(Volume(weighted / (weight + np.float32(1e-12)), grid), usable)
    del sums, total, count, weighted, weight
    powers = []

    def improve(visit: Visit) -> Floats:
        field, (mismatch, power) = visit.warp.displacement, comparison.explain(visit.store["warped"] - mean)
        np.multiply(mismatch.weights, level.softness, out=mismatch.weights)
        membrane.improve(field.data, mismatch, level.sweeps)
        visit.keep_field(field)
        powers.append(power)
        return field.data

    if len(visits) == 2:  # they differ from their mean by opposite amounts
        opposite = improve(visits[0])
        visits[1].keep_field(Volume(np.negative(opposite, out=opposite), grid))
        return np.array([1, -1]) * powers[0]
    drift = np.zeros((*grid.shape, LANES), np.float32)
    for visit in visits:
        drift += improve(visit)
    drift /= len(visits)
    for visit in visits:
        field = visit.warp.displacement
        np.subtract(field.data, drift, out=field.data)
        visit.keep_field(field)
    return np.array(powers)


def _add_warped(visit: Visit, weight: float, grid: Grid, sums: Floats) -> Floats:
    """Return a session's smoothed intensities in the subject's space.

    They are added to the ``sums``, which are the total and the count, and both again with weights.
    """
    image = Volume(visit.store["smooth"], visit.grid).moved(np.linalg.inv(visit.pose).astype(np.float64))
    displacement = visit.warp.displacement.data.reshape(-1, LANES)

    def add(rows: slice) -> Floats:
        warped = sample(image, grid_points(grid, rows) + displacement[rows, :3])
        known = ~np.isnan(warped)
        terms = np.array([np.where(known, warped, 0), known], np.float32)
        sums[:2, rows] += terms
        sums[2:, rows] += np.float32(weight) * terms
        return warped

    return fill_rows(np.empty(grid.size, np.float32), add).reshape(grid.shape)


def _nearest(volume: Volume, grid: Grid) -> Array:
    """Both grids lie along the axes of the subject's space. Beyond its own, the volume's edge repeats."""
    data, to_voxel = volume.data, volume.grid.inverse @ grid.affine
    for axis, size in enumerate(grid.shape):
        places = to_voxel[axis, axis] * np.arange(size) + to_voxel[axis, 3]
        data = data.take(np.rint(places).astype(int), axis, mode="clip")
    return data
