"""Trilinear interpolation of volumes. Points are float32 arrays of shape (n, 3), in mm."""

import numpy as np

from bids_fil.compiled.decorators import Number, Part, kernel, share_of
from bids_fil.compiled.threads import in_chunks
from bids_fil.compiled.vector import LANES, lanes_of, load, repeat, store
from bids_fil.image.grid import Array, Floats, Grid, Volume, transform_points
from bids_fil.image.smooth import blur
from bids_fil.image.trilinear import (
    apply_matrix,
    cell_at,
    interpolate,
    interpolate_scalar,
    matrix32,
    read_point,
    within,
    write_point,
)


def pad_channels(data: Array) -> Array:
    """Append channels of zeros up to a multiple of ``LANES``."""
    missing = -data.shape[-1] % LANES
    return np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, missing)]) if missing else data


def check_shape(grid: Grid) -> None:
    """The kernels read two voxels along each axis, and check no bounds."""
    if min(grid.shape) < 2:
        raise ValueError(f"cannot interpolate in a volume of shape {grid.shape}")


@kernel
def _sample_channels(part: Part, data: Array, to_voxel: Floats, points: Floats, out: Floats) -> None:
    channels = data.shape[3]
    for n in share_of(part, len(points)):
        cell = cell_at(data.shape, apply_matrix(to_voxel, read_point(points, n)))
        for block in range(channels // LANES):
            store(out, n * channels + block * LANES, interpolate(data, cell, block * LANES, repeat(0)))


@kernel
def _sample_scalar(part: Part, data: Floats, to_voxel: Floats, points: Floats, out: Floats) -> None:
    for n in share_of(part, len(points)):
        at = apply_matrix(to_voxel, read_point(points, n))
        value = (
            interpolate_scalar(data, cell_at(data.shape, at))
            if within(data.shape, at)
            else np.float32(np.nan)
        )
        out[np.uint64(n)] = value


@kernel
def _positions(part: Part, flat: Array, first: int, ny: int, nz: int, affine: Floats, out: Floats) -> None:
    """Without ``flat`` indices, the voxels are taken in their order from the ``first``."""
    i = j = row_start = 0
    for n in share_of(part, len(out)):
        at = flat[np.uint64(n)] if len(flat) else first + n
        if not row_start <= at < row_start + nz:  # dividing is slow, and most lists are sorted
            i, j = divmod(at // nz, ny)
            row_start = (i * ny + j) * nz
        write_point(out, n, apply_matrix(affine, lanes_of(i, j, at - row_start, 0)))


def grid_points(grid: Grid, voxels: Array | slice = slice(None)) -> Floats:
    """Return the positions of all voxels, of a run of them, or of those with the given flat indices."""
    if isinstance(voxels, slice):
        run = range(grid.size)[voxels]
        flat, first, count = np.zeros(0, np.int64), run.start, len(run)
    else:
        flat, first, count = np.ascontiguousarray(voxels, np.int64), 0, len(voxels)
    out = np.empty((count, 3), np.float32)
    _positions(flat, first, grid.shape[1], grid.shape[2], matrix32(grid.affine), out)
    return out


def sample(volume: Volume, points: Floats) -> Floats:
    """Interpolate at points.

    A 3D volume gives shape (n,), and NaN outside its voxels. A volume with channels, float32 or
    uint8, gives (n, channels), and its edge repeats outward.
    """
    sampler = _Sampler(volume, len(points))
    sampler.fill(slice(None), np.ascontiguousarray(points, np.float32))
    return sampler.result


def sample_grid(volume: Volume, grid: Grid) -> Volume:
    """The same at each voxel of a grid, without holding all their positions."""
    sampler = _Sampler(volume, grid.size)
    in_chunks(lambda rows: sampler.fill(rows, grid_points(grid, rows)), grid.size)
    return Volume(sampler.result.reshape(*grid.shape, *volume.data.shape[3:]), grid)


class _Sampler:
    def __init__(self, volume: Volume, count: int) -> None:
        check_shape(volume.grid)
        data, self._to_voxel = volume.data, matrix32(volume.grid.inverse)
        self._data = (
            np.ascontiguousarray(data, np.float32)
            if data.ndim == 3
            else np.ascontiguousarray(pad_channels(data))
        )
        self._out = np.empty((count, *self._data.shape[3:]), np.float32)
        self.result = self._out if data.ndim == 3 else self._out[:, : data.shape[3]]

    def fill(self, rows: slice, points: Floats) -> None:
        sample_rows = _sample_scalar if self._data.ndim == 3 else _sample_channels
        sample_rows(self._data, self._to_voxel, points, self._out[rows])


def box_blur(fine: Grid, coarse: Grid) -> Array:
    """Return the sigma, in voxels of ``fine``, that has the variance of averaging over a coarse voxel."""
    return np.sqrt(np.maximum(fine.steps_of(coarse) ** 2 - 1, 0) / 12)


def resample(volume: Volume, grid: Grid) -> Volume:
    """Interpolate on another grid, after blurring away what larger voxels cannot hold."""
    sigma = box_blur(volume.grid, grid)
    if sigma.max() > 0.2:
        volume = Volume(blur_present(volume.data, sigma), volume.grid)
    return sample_grid(volume, grid)


def blur_present(data: Array, sigma: float | Array) -> Floats:
    """Blur by ``sigma`` voxels, leaving NaN out of the averages. NaN stays where it is the majority."""
    missing = np.isnan(data)
    if not missing.any():
        return blur(data, sigma)
    total, weight = blur(np.where(missing, 0, data), sigma), blur(~missing, sigma)
    weight[weight < 0.5] = np.nan
    total /= weight
    return total


def halve(volume: Volume) -> Volume:
    """Average blocks of 2x2x2 voxels of a volume with channels. An odd last voxel is dropped."""
    shape = tuple(n // 2 for n in volume.grid.shape)
    to_parent = np.diag([2.0, 2, 2, 1])
    to_parent[:3, 3] = 0.5
    grid = Grid(shape, volume.grid.affine @ to_parent)
    data = np.ascontiguousarray(pad_channels(volume.data))
    out = np.empty((*shape, data.shape[3]), np.float32)
    _average_blocks(data, out)
    return Volume(out[..., : volume.data.shape[3]], grid)


@kernel
def _average_blocks(part: Part, data: Array, out: Floats) -> None:
    _, ny, nz, channels = data.shape
    row, plane = nz * channels, ny * nz * channels
    for i in share_of(part, len(out)):
        to = i * out[0].size
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                for c in range(0, channels, LANES):
                    at, total = 2 * (i * plane + j * row + k * channels) + c, repeat(0)
                    for line in at, at + row, at + plane, at + plane + row:
                        total += load(data, line) + load(data, line + channels)
                    store(out, to, total * 0.125)
                    to += LANES


def to_bytes(fractions: Floats) -> Array:
    """Return fractions as uint8, in 255ths."""
    scaled = fractions * np.float32(255)
    scaled += np.float32(0.499)
    return scaled.astype(np.uint8)


def full_scale(data: Array) -> Number:
    """Return what a fraction of one is stored as: 255 in bytes, and 1 in floats."""
    return np.float32(255 if data.dtype == np.uint8 else 1)


def bright_centre(scan: Volume) -> Array:
    """Return the centroid of the squared intensities: a point in the anatomy, whatever air is around."""

    def sums(planes: slice) -> tuple[Array, Array]:
        weights = np.square(np.fmax(scan.data[planes], 0))
        return weights.sum(axis=2, dtype=np.float64), weights.sum(axis=1).astype(np.float64)

    by_row, by_column = map(np.vstack, zip(*in_chunks(sums, len(scan.data), 4), strict=True))
    profiles = by_row.sum(axis=1), by_row.sum(axis=0), by_column.sum(axis=0)
    voxel = [np.average(np.arange(len(profile)), weights=profile + 1e-9) for profile in profiles]
    return transform_points(scan.grid.affine, np.array(voxel))


def faces(data: Array) -> Array:
    """Return the values on the six faces of a volume."""
    return np.concatenate([np.take(data, [0, -1], axis).ravel() for axis in range(3)])


def bounding_box(mask: Array, margin: int | Array = 0) -> tuple[slice, ...]:
    """Return the slices that hold every true voxel of a non-empty mask, and ``margin`` voxels more."""
    box = []
    for axis, extra in enumerate(np.broadcast_to(margin, 3)):
        used = np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis})))
        box.append(slice(max(used[0] - int(extra), 0), min(used[-1] + 1 + int(extra), mask.shape[axis])))
    return tuple(box)


def scatter_rows(dense: Array, indices: Array, rows: Array) -> None:
    """Do ``dense[indices] = rows``, on all threads. ``dense`` is contiguous, and no index occurs twice."""
    if rows.ndim == 2:
        whole_row = np.dtype((np.void, dense[0].nbytes))  # moves several times faster
        dense, rows = (
            part.view(whole_row)[:, 0] for part in (dense, np.ascontiguousarray(rows, dense.dtype))
        )
    in_chunks(lambda some: dense.__setitem__(indices[some], rows[some]), len(indices))
