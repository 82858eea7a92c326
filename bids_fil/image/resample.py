"""Trilinear interpolation of volumes. Points are float32 arrays of shape (n, 3), in mm."""

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.vector import LANES, lerp, load, repeat, store
from bids_fil.image.grid import Affine, Array, Floats, Grid, Volume, transform_points
from bids_fil.image.smooth import blur

ONE = np.float32(1)  # a plain 1 would widen a kernel's arithmetic to float64


def matrix32(affine: Affine) -> Floats:
    """Return the top three rows, as kernels take them."""
    return np.ascontiguousarray(affine[:3], np.float32)


def pad_channels(data: Array) -> Array:
    """Append channels of zeros up to a multiple of ``LANES``."""
    missing = -data.shape[-1] % LANES
    return np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, missing)]) if missing else data


def check_shape(grid: Grid) -> None:
    """The kernels read two voxels along each axis, and check no bounds."""
    if min(grid.shape) < 2:
        raise ValueError(f"cannot interpolate in a volume of shape {grid.shape}")


@inline
def apply_matrix(m: Floats, x: Number, y: Number, z: Number) -> tuple[Number, Number, Number]:
    x, y, z = np.float32(x), np.float32(y), np.float32(z)
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@inline
def cell(position: Number, size: int) -> tuple[Number, Number]:
    """Return the voxel before a position and the share of the next one, clamped to the axis."""
    position = min(position, np.float32(size - 1)) if position > 0 else np.float32(0)
    before: Number = min(np.int64(position), size - 2)
    return before, position - np.float32(before)


@inline
def within(shape: tuple[int, ...], x: Number, y: Number, z: Number) -> bool:
    return -0.5 <= x <= shape[0] - 0.5 and -0.5 <= y <= shape[1] - 0.5 and -0.5 <= z <= shape[2] - 0.5


@inline
def interpolate(data: Array, x: Number, y: Number, z: Number, out: Floats, offset: int) -> None:
    """Write all channels of ``data`` (a multiple of four) at a voxel position to ``out.flat[offset:]``."""
    nx, ny, nz, channels = data.shape
    (i, u), (j, v), (k, w) = cell(x, nx), cell(y, ny), cell(z, nz)
    row = nz * channels
    plane = ny * row
    for block in range(channels // LANES):
        at = i * plane + j * row + k * channels + block * LANES
        a = lerp(load(data, at), load(data, at + channels), w)
        b = lerp(load(data, at + row), load(data, at + row + channels), w)
        at += plane
        c = lerp(load(data, at), load(data, at + channels), w)
        d = lerp(load(data, at + row), load(data, at + row + channels), w)
        store(out, offset + block * LANES, lerp(lerp(a, b, v), lerp(c, d, v), u))


@inline
def _along_z(data: Floats, i: Number, j: Number, k: Number, w: Number) -> Number:
    x, y = np.uint64(i), np.uint64(j)
    return data[x, y, np.uint64(k)] * (ONE - w) + data[x, y, np.uint64(k + 1)] * w


@inline
def interpolate_scalar(data: Floats, x: Number, y: Number, z: Number) -> Number:
    """Interpolate between the neighbours that are not NaN; NaN if those have under half the weight."""
    (i, u), (j, v), (k, w) = cell(x, data.shape[0]), cell(y, data.shape[1]), cell(z, data.shape[2])
    near = lerp(_along_z(data, i, j, k, w), _along_z(data, i, j + 1, k, w), v)
    plain = lerp(near, lerp(_along_z(data, i + 1, j, k, w), _along_z(data, i + 1, j + 1, k, w), v), u)
    if plain == plain:
        return plain
    total = weights = np.float32(0)
    for a in range(2):
        for b in range(2):
            for c in range(2):
                value = data[np.uint64(i + a), np.uint64(j + b), np.uint64(k + c)]
                if value == value:
                    weight = (u if a else ONE - u) * (v if b else ONE - v) * (w if c else ONE - w)
                    total += weight * value
                    weights += weight
    return total / weights if weights >= 0.5 else np.float32(np.nan)


@kernel
def _sample_channels(part: Part, data: Array, to_voxel: Floats, points: Floats, out: Floats) -> None:
    for n in share_of(part, len(points)):
        x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
        interpolate(data, x, y, z, out, n * data.shape[3])


@kernel
def _sample_scalar(part: Part, data: Floats, to_voxel: Floats, points: Floats, out: Floats) -> None:
    for n in share_of(part, len(points)):
        x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
        out[n] = interpolate_scalar(data, x, y, z) if within(data.shape, x, y, z) else np.nan


@kernel
def _positions(part: Part, flat: Array, ny: int, nz: int, affine: Floats, out: Floats) -> None:
    """Without ``flat`` indices, the voxels are taken in their order."""
    i = j = row_start = 0
    for n in share_of(part, len(out)):
        at = flat[n] if len(flat) else n
        if not row_start <= at < row_start + nz:  # dividing is slow, and most lists are sorted
            i, j = divmod(at // nz, ny)
            row_start = (i * ny + j) * nz
        out[n, 0], out[n, 1], out[n, 2] = apply_matrix(affine, i, j, at - row_start)


def grid_points(grid: Grid, voxels: Array | None = None) -> Floats:
    """Return the positions of all voxels, or of those with the given flat indices."""
    out = np.empty((np.prod(grid.shape) if voxels is None else len(voxels), 3), np.float32)
    flat = np.ascontiguousarray([] if voxels is None else voxels, np.int64)
    _positions(flat, grid.shape[1], grid.shape[2], matrix32(grid.affine), out)
    return out


def sample(volume: Volume, points: Floats) -> Floats:
    """Interpolate at points.

    A 3D volume gives shape (n,), and NaN outside its voxels. A volume with channels, float32 or
    uint8, gives (n, channels), and its edge repeats outward.
    """
    check_shape(volume.grid)
    to_voxel, points = matrix32(volume.grid.inverse), np.ascontiguousarray(points, np.float32)
    if volume.data.ndim == 3:
        out = np.empty(len(points), np.float32)
        _sample_scalar(np.ascontiguousarray(volume.data, np.float32), to_voxel, points, out)
        return out
    data = np.ascontiguousarray(pad_channels(volume.data))
    out = np.empty((len(points), data.shape[3]), np.float32)
    _sample_channels(data, to_voxel, points, out)
    return out[:, : volume.data.shape[3]]


def box_blur(fine: Grid, coarse: Grid) -> Array:
    """Return the sigma, in voxels of ``fine``, that has the variance of averaging over a coarse voxel."""
    return np.sqrt(np.maximum(fine.steps_of(coarse) ** 2 - 1, 0) / 12)


def resample(volume: Volume, grid: Grid) -> Volume:
    """Interpolate on another grid, after blurring away what larger voxels cannot hold."""
    sigma = box_blur(volume.grid, grid)
    if sigma.max() > 0.2:
        volume = Volume(blur_present(volume.data, sigma), volume.grid)
    values = sample(volume, grid_points(grid))
    return Volume(values.reshape(*grid.shape, *values.shape[1:]), grid)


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
    weights = np.square(np.fmax(scan.data, 0))
    planes = weights.sum(axis=2, dtype=np.float64)
    profiles = planes.sum(axis=1), planes.sum(axis=0), weights.sum(axis=0).sum(axis=0, dtype=np.float64)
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
