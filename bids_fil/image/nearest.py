"""Look up whole numbers, such as labels, at the nearest voxel. Beyond a volume they are 0."""

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.compiled.threads import fill_rows
from bids_fil.compiled.vector import lane
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points
from bids_fil.image.trilinear import apply_matrix, matrix32, read_point


def nearest(volume: Volume, points: Floats) -> Array:
    """Points are (n, 3), in mm.

    >>> volume = Volume(np.arange(8).reshape(2, 2, 2), Grid((2, 2, 2), np.eye(4)))
    >>> nearest(volume, np.array([[0, 0.6, 1], [2, 1, 1]]))
    array([3, 0])
    """
    voxels = np.empty(len(points), np.int64)
    nx, ny, nz = volume.grid.shape
    _voxels(nx, ny, nz, matrix32(volume.grid.inverse), np.ascontiguousarray(points, np.float32), voxels)
    return volume.data.reshape(-1)[voxels] * (voxels >= 0)


def nearest_on(volume: Volume, grid: Grid) -> Array:
    """The same at each voxel of a grid."""
    volume = Volume(np.ascontiguousarray(volume.data), volume.grid)
    out = np.empty(grid.size, volume.data.dtype)
    return fill_rows(out, lambda rows: nearest(volume, grid_points(grid, rows))).reshape(grid.shape)


@kernel
def _voxels(part: Part, nx: int, ny: int, nz: int, to_voxel: Floats, points: Floats, out: Array) -> None:
    for n in share_of(part, len(points)):
        at = apply_matrix(to_voxel, read_point(points, n)) + 0.5
        x, y, z = lane(at, 0), lane(at, 1), lane(at, 2)
        inside = 0 <= x < nx and 0 <= y < ny and 0 <= z < nz
        out[n] = (int(x) * ny + int(y)) * nz + int(z) if inside else -1
