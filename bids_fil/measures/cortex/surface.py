"""A level surface as the points where it crosses a grid's edges, and each voxel's nearest of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, serial, share_of
from bids_fil.compiled.threads import fill_planes, fill_rows, parallel_map
from bids_fil.image.grid import Array, Floats

_UNIT = 1 << 44  # of a key, for each mm2. The lower 32 bits are the number of a point
_FAR = 1 << 60
_RUN = 2048  # keys, which stay in the cache


class Crossings(NamedTuple):
    """Arrays have a row for each edge whose two voxels lie on different sides of the surface."""

    voxels: Array  # the flat index of the first of the two
    axes: Array
    along: Floats  # from 0 at that voxel to 1 at the next

    def points(self, shape: tuple[int, ...]) -> Floats:
        """Return positions in voxels."""
        points = np.stack(np.unravel_index(self.voxels, shape), axis=1, dtype=np.float32, casting="unsafe")
        points[np.arange(len(points)), self.axes] += self.along
        return points


def crossings_of(level: Floats) -> Crossings:
    """Return where ``level`` is zero. It must be negative on the faces of its grid."""
    flat = level.reshape(-1)
    inside = flat > 0

    def along(axis: int) -> tuple[Array, Array, Floats]:
        step = level.strides[axis] // level.itemsize
        voxels = np.flatnonzero(inside[:-step] != inside[step:])
        return voxels, np.full(len(voxels), axis), flat[voxels] / (flat[voxels] - flat[voxels + step])

    return Crossings(*map(np.concatenate, zip(*parallel_map(along, range(3)), strict=True)))


def nearest_crossing(
    crossings: Crossings, shape: tuple[int, ...], spacing: Array, reach: float
) -> tuple[Array, Floats]:
    """Return each voxel's nearest crossing, and the distance to it, which is exact up to ``reach`` mm.

    Further away the distance is ``reach``. No crossing may be within that of a face of the grid.
    Squared distances add up over the axes, so each axis is searched by itself.
    """
    strides, radii = (shape[1] * shape[2], shape[2], 1), (reach / spacing).astype(int)
    keys, seeds, spread = np.empty((3, strides[0] * shape[0]), np.int64)
    fill_rows(keys, lambda _: _FAR)
    for axis in range(3):
        for scratch in seeds, spread:
            fill_rows(scratch, lambda _: _FAR)
        _seed(*crossings, axis, strides[axis], radii[axis], spacing[axis], seeds)
        for other, source, out in ((axis + 1) % 3, seeds, spread), ((axis + 2) % 3, spread, keys):
            squares = (np.arange(-radii[other], radii[other] + 1) * spacing[other]) ** 2
            _spread(source, strides[other], np.rint(squares * (_UNIT >> 32)).astype(np.int64) << 32, out)
    numbers, squares = keys.view(np.int32).reshape(*shape, 2).transpose(3, 0, 1, 2)

    def distance(planes: slice) -> Floats:
        return np.sqrt(squares[planes].astype(np.float32) / (_UNIT >> 32)).clip(max=reach)

    return fill_planes(np.empty(shape, np.int32), numbers.__getitem__), fill_planes(
        np.empty(shape, np.float32), distance
    )


@serial
def _seed(
    voxels: Array,
    axes: Array,
    along: Floats,
    axis: int,
    stride: int,
    radius: int,
    spacing: float,
    keys: Array,
) -> None:
    """Search along the lines on which the crossings of one axis lie."""
    for n in range(len(voxels)):
        if axes[n] == axis:
            for step in range(-radius, radius + 2):
                at, square = voxels[n] + step * stride, ((step - along[n]) * spacing) ** 2
                keys[at] = min(keys[at], (int(square * (_UNIT >> 32)) << 32) + n)


@kernel
def _spread(part: Part, keys: Array, stride: int, costs: Array, out: Array) -> None:
    for run in share_of(part, len(keys) // _RUN + 1):
        for step in range(len(costs)):
            shift, cost = (step - len(costs) // 2) * stride, costs[step]
            start, stop = max(run * _RUN, -shift), min((run + 1) * _RUN, len(keys), len(keys) - shift)
            best, others = out[start:], keys[start + shift :]
            for n in range(stop - start):
                best[n] = min(best[n], others[n] + cost)
