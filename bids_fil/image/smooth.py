"""Gaussian smoothing."""

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, serial, share_of
from bids_fil.compiled.vector import WIDE, load_like, load_wide, repeat_wide, single, store
from bids_fil.image.grid import Array, Floats, Volume

_NEGLIGIBLE = 0.1  # voxels


def smooth(volume: Volume, sigma: float | Array) -> Volume:
    """Blur by a Gaussian of ``sigma`` mm, one value or one for each axis. Edge voxels repeat outward."""
    return Volume(blur(volume.data, sigma / volume.grid.spacing), volume.grid)


def smooth_bytes(volume: Volume, sigma: float) -> Volume:
    """The same from uint8 to uint8, in a quarter of the memory."""
    return Volume(blur(volume.data, sigma / volume.grid.spacing, np.empty_like(volume.data)), volume.grid)


def blur(data: Array, sigma: float | Array, out: Array | None = None) -> Array:
    """Blur the first three axes by a Gaussian of ``sigma`` voxels, to float32 or into another array."""
    out = np.empty(data.shape, np.float32) if out is None else out
    source = np.ascontiguousarray(data, out.dtype)
    x, y, z = (gaussian_taps(s) for s in np.broadcast_to(sigma, 3))
    rows = (*source.shape[:2], -1)
    _convolve(source.reshape(rows), x, y, z, source[0, 0, 0].size, out.reshape(rows))
    return out


def gaussian_taps(sigma: float) -> Floats:
    """Return weights with variance ``sigma**2``, which a sampled Gaussian misses when it is narrow.

    >>> gaussian_taps(0.5)
    array([0.125, 0.75 , 0.125], dtype=float32)
    """
    if sigma < _NEGLIGIBLE:
        return np.ones(1, np.float32)
    if sigma**2 <= 0.5:
        return np.array([sigma**2 / 2, 1 - sigma**2, sigma**2 / 2], np.float32)
    radius = int(np.ceil(2.7 * sigma))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@serial
def _mix(source: Floats, starts: Array, taps: Floats, out: Floats, to: int, length: int) -> None:
    """Write the weighted sum of the runs of flat ``source`` that begin at ``starts`` to ``out[to:]``."""
    if length < WIDE:
        for k in range(length):
            one = single(0)
            for t in range(len(taps)):
                one += load_like(source, starts[t] + k, one) * taps[t]
            store(out, to + k, one)
        return
    for k in range(0, length, WIDE):
        at, total = min(k, length - WIDE), repeat_wide(0)
        for t in range(len(taps)):
            total = total + load_wide(source, starts[t] + at) * taps[t]
        store(out, to + at, total)


@inline
def _around(centre: Number, size: int, stride: int, out: Array) -> None:
    for t in range(len(out)):
        out[t] = min(max(centre + t - len(out) // 2, 0), size - 1) * stride


@kernel
def _convolve(
    part: Part, source: Floats, x: Floats, y: Floats, z: Floats, channels: int, out: Floats
) -> None:
    """All three passes run on one plane at a time, which stays in the cache."""
    nx, ny, length = source.shape
    pad, along_z = z.size // 2 * channels, np.empty(z.size, np.int64)
    _around(z.size // 2, z.size, channels, along_z)
    flat, result = source.reshape(-1), out.reshape(-1)
    for i in share_of(part, nx):
        plane, line = np.empty(ny * length, np.float32), np.empty(length + 2 * pad, np.float32)
        along_x, along_y = np.empty(x.size, np.int64), np.empty(y.size, np.int64)
        _around(i, nx, ny * length, along_x)
        _mix(flat, along_x, x, plane, 0, ny * length)
        for j in range(ny):
            _around(j, ny, length, along_y)
            _mix(plane, along_y, y, line, pad, length)
            for k in range(0, pad, channels):
                for c in range(channels):
                    line[k + c], line[pad + length + k + c] = line[pad + c], line[pad + length - channels + c]
            _mix(line, along_z, z, result, (i * ny + j) * length, length)
