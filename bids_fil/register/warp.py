"""A smooth, invertible map between two worlds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, serial, share_of
from bids_fil.compiled.threads import fill_rows
from bids_fil.compiled.vector import LANES, lanes_of, load, repeat, store, sum_lanes
from bids_fil.image.grid import Affine, Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, pad_channels, sample, sample_grid
from bids_fil.image.trilinear import (
    Point,
    apply_matrix,
    cell_at,
    interpolate,
    matrix32,
    read_point,
    write_point,
)

_SMALLEST_JACOBIAN = 0.05
_INVERSE_TOLERANCE = 0.02  # mm


@dataclass(frozen=True, eq=False)
class Warp:
    """Maps x to ``after(r + displacement(r))``, where ``r = before(x)``.

    The displacement is in mm, with an unused fourth channel, on a grid whose axes are the world's.
    """

    displacement: Volume
    before: Affine
    after: Affine

    @classmethod
    def from_affine(cls, affine: Affine, grid: Grid) -> Warp:
        return cls(Volume(np.zeros((*grid.shape, LANES), np.float32), grid), np.eye(4), affine)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Warp:
        field, (to_world, before, after) = arrays["warp_field"], arrays["warp_affines"]
        return cls(Volume(field, Grid(field.shape[:3], to_world)), before, after)

    def to_arrays(self) -> dict[str, Array]:
        affines = np.array([self.displacement.grid.affine, self.before, self.after])
        return {"warp_field": self.displacement.data, "warp_affines": affines}

    def __call__(self, points: Floats) -> Floats:
        out = np.empty((len(points), 3), np.float32)
        to_voxel, before, after = (
            matrix32(m) for m in (self.displacement.grid.inverse, self.before, self.after)
        )
        _apply(self.displacement.data, to_voxel, before, after, np.ascontiguousarray(points, np.float32), out)
        return out

    def with_displacement(self, data: Floats) -> Warp:
        return replace(self, displacement=Volume(data, self.displacement.grid))

    def on_grid(self, grid: Grid) -> Warp:
        """Return the same map, with its field interpolated on another grid."""
        if grid.shape == self.displacement.grid.shape and np.allclose(
            grid.affine, self.displacement.grid.affine
        ):
            return self
        return replace(self, displacement=sample_grid(self.displacement, grid))

    def followed_by(self, other: Warp) -> Warp:
        """Return the map that applies this and then ``other``, with its field on this one's grid."""
        grid, after = self.displacement.grid, other.after @ other.before @ self.after
        first = replace(self, before=np.eye(4))
        second = replace(other, after=np.linalg.inv(after).astype(np.float64) @ other.after)
        field = np.zeros((grid.size, LANES), np.float32)
        fill_rows(field[:, :3], lambda rows: second(first(nodes := grid_points(grid, rows))) - nodes)
        return Warp(Volume(field.reshape(self.displacement.data.shape), grid), self.before, after)

    def with_affine_absorbed(self, weights: Volume) -> Warp:
        """Return the same map, with the affine part of its field moved into ``after``.

        ``weights`` says where that part is measured, by least squares.
        """
        points = grid_points(weights.grid)
        root = np.sqrt(weights.data.reshape(-1, 1).astype(np.float64))
        design = np.column_stack([points, np.ones(len(points))])
        part = np.eye(4)
        part[:3] += np.linalg.lstsq(design * root, sample(self.displacement, points)[:, :3] * root)[0].T
        nodes = grid_points(self.displacement.grid)
        rest = Warp(self.displacement, np.eye(4), np.linalg.inv(part).astype(np.float64))(nodes) - nodes
        data = pad_channels(rest).reshape(self.displacement.data.shape)
        return Warp(Volume(data, self.displacement.grid), self.before, self.after @ part)

    def jacobian(self) -> Volume:
        """Return the field's Jacobian determinant, which leaves out both affines."""
        out = np.empty(self.displacement.grid.shape, np.float32)
        _determinant(self.displacement.data, self.displacement.grid.spacing.astype(np.float32), False, out)
        return Volume(out, self.displacement.grid)

    def unfolded(self) -> Warp:
        """Smooth the field where it comes close to folding, until it nowhere does."""
        data, spacing = self.displacement.data, self.displacement.grid.spacing.astype(np.float32)
        least = np.empty(self.displacement.grid.shape, np.float32)
        _determinant(data, spacing, True, least)
        if not len(tight := np.flatnonzero(least < _SMALLEST_JACOBIAN)):
            return self
        _relax(data := data.copy(), spacing, tight)
        return self.with_displacement(data)

    def inverse(self) -> Warp:
        return self._inverse

    @cached_property
    def _inverse(self) -> Warp:
        out = np.empty_like(self.displacement.data)
        _invert(self.displacement.data, self.displacement.grid.spacing.astype(np.float32), out)
        before, after = (np.linalg.inv(m).astype(np.float64) for m in (self.after, self.before))
        return Warp(Volume(out, self.displacement.grid), before, after)


@inline
def displacement_at(displacement: Floats, position: Point) -> Point:
    return interpolate(displacement, cell_at(displacement.shape, position), 0, repeat(0))


@kernel
def _apply(
    part: Part,
    displacement: Floats,
    to_voxel: Floats,
    before: Floats,
    after: Floats,
    points: Floats,
    out: Floats,
) -> None:
    for n in share_of(part, len(points)):
        point = apply_matrix(before, read_point(points, n))
        write_point(
            out, n, apply_matrix(after, point + displacement_at(displacement, apply_matrix(to_voxel, point)))
        )


@inline
def _volume_spanned(rows: Floats, spacing: Floats, at: int, low: tuple, high: tuple, strides: tuple) -> float:
    """The determinant from differences between the voxels ``low`` steps before and ``high`` steps after."""
    x0, x1 = np.uint64(at - low[0] * strides[0]), np.uint64(at + high[0] * strides[0])
    y0, y1 = np.uint64(at - low[1] * strides[1]), np.uint64(at + high[1] * strides[1])
    z0, z1 = np.uint64(at - low[2]), np.uint64(at + high[2])
    sx, sy = np.float32(low[0] + high[0]) * spacing[0], np.float32(low[1] + high[1]) * spacing[1]
    sz = np.float32(low[2] + high[2]) * spacing[2]
    xx, yx, zx = rows[x1, 0] - rows[x0, 0] + sx, rows[x1, 1] - rows[x0, 1], rows[x1, 2] - rows[x0, 2]
    xy, yy, zy = rows[y1, 0] - rows[y0, 0], rows[y1, 1] - rows[y0, 1] + sy, rows[y1, 2] - rows[y0, 2]
    xz, yz, zz = rows[z1, 0] - rows[z0, 0], rows[z1, 1] - rows[z0, 1], rows[z1, 2] - rows[z0, 2] + sz
    return (xx * (yy * zz - yz * zy) - xy * (yx * zz - yz * zx) + xz * (yx * zy - yy * zx)) / (sx * sy * sz)


@inline
def _jacobian_at(
    rows: Floats, shape: tuple, spacing: Floats, i: Number, j: int, k: int, least: bool
) -> float:
    """By central differences; with ``least``, no larger than by forward or backward differences."""
    nx, ny, nz, _ = shape
    at, strides, none = (i * ny + j) * nz + k, (ny * nz, nz), (min(i, 0), min(j, 0), min(k, 0))
    low, high = (
        (min(i, 1), min(j, 1), min(k, 1)),
        (min(nx - 1 - i, 1), min(ny - 1 - j, 1), min(nz - 1 - k, 1)),
    )
    value = _volume_spanned(rows, spacing, at, low, high, strides)
    if least and min(low) == 1 and min(high) == 1:
        value = min(value, _volume_spanned(rows, spacing, at, none, high, strides))
        value = min(value, _volume_spanned(rows, spacing, at, low, none, strides))
    return value


@kernel
def _determinant(part: Part, displacement: Floats, spacing: Floats, least: bool, out: Floats) -> None:
    rows = displacement.reshape(-1, LANES)
    for i in share_of(part, out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[i, j, k] = _jacobian_at(rows, displacement.shape, spacing, i, j, k, least)


@serial
def _relax(displacement: Floats, spacing: Floats, tight: Array) -> None:
    """Average the field around the ``tight`` voxels, then around those that are still or newly tight."""
    nx, ny, nz, _ = displacement.shape
    rows, stamps = displacement.reshape(-1, LANES), np.zeros(nx * ny * nz, np.int32)
    found, stamp = np.empty(nx * ny * nz, np.int64), 0
    while len(tight):
        radius, count = 1 + stamp // 16, 0  # a fold that persists needs more room
        for checking in range(2):
            stamp, reach = stamp + 1, radius + checking
            for voxel in tight:
                x, y, z = voxel // (ny * nz), voxel // nz % ny, voxel % nz
                for i in range(max(x - reach, 0), min(x + reach + 1, nx)):
                    for j in range(max(y - reach, 0), min(y + reach + 1, ny)):
                        for k in range(max(z - reach, 0), min(z + reach + 1, nz)):
                            at = (i * ny + j) * nz + k
                            if stamps[at] == stamp:
                                continue
                            stamps[at] = stamp
                            if not checking:
                                for c in range(3):
                                    total = (
                                        displacement[max(i - 1, 0), j, k, c]
                                        + displacement[min(i + 1, nx - 1), j, k, c]
                                    )
                                    total += (
                                        displacement[i, max(j - 1, 0), k, c]
                                        + displacement[i, min(j + 1, ny - 1), k, c]
                                    )
                                    total += (
                                        displacement[i, j, max(k - 1, 0), c]
                                        + displacement[i, j, min(k + 1, nz - 1), c]
                                    )
                                    displacement[i, j, k, c] = total / 6
                            elif (
                                _jacobian_at(rows, displacement.shape, spacing, i, j, k, True)
                                < _SMALLEST_JACOBIAN
                            ):
                                found[count] = at
                                count += 1
        tight = found[:count].copy()


@kernel
def _invert(part: Part, displacement: Floats, spacing: Floats, out: Floats) -> None:
    """Solve v + displacement(x + v) = 0 at each voxel, from the solution in the row before.

    A row's voxels take each step together, so that none waits for the result of its last step.
    """
    nx, ny, nz, _ = displacement.shape
    to_voxels, spatial = 1 / lanes_of(spacing[0], spacing[1], spacing[2], 1), lanes_of(1, 1, 1, 0)
    unsolved, rates, errors = np.empty(nz, np.uint64), np.empty(nz, np.float32), np.empty(nz, np.float32)
    for i in share_of(part, nx):
        for j in range(ny):
            row, count = (i * ny + j) * nz, nz
            for k in range(nz):
                at = (row + k) * LANES
                store(out, at, load(out, at - nz * LANES) if j else load(displacement, at) * (0 - spatial))
                unsolved[k], rates[k], errors[k] = k, 1, np.inf
            for _ in range(100):
                left = 0
                for n in range(count):
                    own = unsolved[n]
                    at = (row + np.int64(own)) * LANES
                    v = load(out, at)
                    miss = (
                        v + displacement_at(displacement, lanes_of(i, j, own, 0) + v * to_voxels)
                    ) * spatial
                    error = sum_lanes(miss * miss)
                    # A full step overshoots where the field expands more than twofold.
                    slower = np.float32(0.6) if error > np.float32(0.9) * errors[own] else np.float32(1)
                    rates[own], errors[own] = max(rates[own] * slower, np.float32(0.15)), error
                    store(out, at, v - miss * rates[own])
                    unsolved[np.uint64(left)] = own
                    left += error >= _INVERSE_TOLERANCE**2
                count = left
                if not count:
                    break
