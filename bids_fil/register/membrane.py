"""A small displacement between scans of one head, whose compartments may each swell or shrink.

With r the difference of the images and g their gradient, one step of Gauss and Newton minimises

    sum_x  w (r + g'(u - u0))^2 + |grad u|^2 - 2 t div u + t^2,

over the displacement u, and over a rate of volume change t that is constant in each compartment.
With t = 0 that is the membrane of Horn and Schunck (1981), doi:10.1016/0004-3702(81)90024-2, which resists
any change of volume and so reports only part of one. Since |grad u|^2 sums to (div u)^2 + |curl u|^2, the
membrane here resists only what departs from an even change of each compartment.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.vector import LANES, lerp, load, repeat, store, sum_lanes
from bids_fil.image.grid import Array, Floats, Volume

_OVERRELAXATION = 1.8
_NEIGHBOURS = 6
_SMALL = 20.0  # mm3 that are added to each compartment at a rate of zero, so that a speck cannot run away


class Mismatch(NamedTuple):
    """Finite arrays on the displacement's grid."""

    image: Floats  # whose gradient is g
    residual: Floats
    weights: Floats


class Membrane:
    def __init__(self, compartments: Volume, movable: Array) -> None:
        """``compartments`` is uint16, on cubic voxels; the rate of 0 stays zero.

        Of each row of voxels, only those from its first ``movable`` one to its last are solved for.
        """
        self.grid, self._compartments = compartments.grid, compartments.data
        self._spacing = np.float32(self.grid.spacing[0])
        self._sizes = np.bincount(compartments.data.ravel()) + _SMALL / self._spacing**3
        ends = (movable.shape[2] - movable[..., ::-1].argmax(axis=2)) * movable.any(axis=2)
        self._spans = np.stack([movable.argmax(axis=2), ends], axis=-1)

    def improve(self, displacement: Floats, mismatch: Mismatch, sweeps: int) -> None:
        """Take that step in place."""
        terms = np.empty_like(displacement)
        _linearise(displacement, *mismatch, self._spacing, self._spans, terms)
        for sweep in range(sweeps):
            if sweep % 2 == 0:
                pressures = self._pressures(displacement)
            for parity in 0, 1:
                _relax(displacement, terms, self._compartments, pressures, self._spans, parity)

    def _pressures(self, displacement: Floats) -> Floats:
        sums = np.zeros((len(displacement), len(self._sizes)))
        _sum_divergence(displacement, self._compartments, sums)
        return (sums.sum(axis=0) / self._sizes / (2 * _NEIGHBOURS)).astype(np.float32)


@inline
def _around(at: Number, size: int) -> tuple[Number, Number]:
    return np.uint64(max(at - 1, 0)), np.uint64(min(at + 1, size - 1))


@kernel
def _linearise(
    part: Part,
    displacement: Floats,
    image: Floats,
    residual: Floats,
    weights: Floats,
    spacing: Number,
    spans: Array,
    terms: Floats,
) -> None:
    """Write h = (g, r - g'u0) / sqrt(6 / (w s^2) + g'g), for voxels of size s."""
    nx, ny, nz = image.shape
    for i in share_of(part, nx):
        for j in range(ny):
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                (x0, x1), (y0, y1), (z0, z1) = _around(i, nx), _around(j, ny), _around(k, nz)
                x = (image[x1, j, k] - image[x0, j, k]) / (2 * spacing)
                y = (image[i, y1, k] - image[i, y0, k]) / (2 * spacing)
                z = (image[i, j, z1] - image[i, j, z0]) / (2 * spacing)
                weight = weights[i, j, k] * spacing**2
                scale = np.sqrt(weight / (_NEIGHBOURS + weight * (x * x + y * y + z * z)))
                so_far = (
                    x * displacement[i, j, k, 0] + y * displacement[i, j, k, 1] + z * displacement[i, j, k, 2]
                )
                terms[i, j, k, 0], terms[i, j, k, 1], terms[i, j, k, 2] = scale * x, scale * y, scale * z
                terms[i, j, k, 3] = scale * (residual[i, j, k] - so_far)


@kernel
def _sum_divergence(part: Part, u: Floats, compartments: Array, sums: Array) -> None:
    """Add up s div u for each plane and compartment but 0."""
    nx, ny, nz = compartments.shape
    for i in share_of(part, nx):
        x0, x1 = _around(i, nx)
        for j in range(ny):
            y0, y1 = _around(j, ny)
            for k in range(nz):
                if compartments[i, j, k]:
                    z0, z1 = _around(k, nz)
                    twice = u[x1, j, k, 0] - u[x0, j, k, 0] + u[i, y1, k, 1] - u[i, y0, k, 1]
                    sums[i, compartments[i, j, k]] += (twice + u[i, j, z1, 2] - u[i, j, z0, 2]) / 2


@inline
def _add_pair(
    mean: Any, u: Floats, flat: Array, pressures: Floats, before: int, after: int, axis: Any
) -> Any:
    """Add what two opposite neighbours give to m."""
    both = load(u, before * LANES) + load(u, after * LANES)
    push = pressures[flat[np.uint64(before)]] - pressures[flat[np.uint64(after)]]
    return mean + both * (1 / _NEIGHBOURS) + axis * push


@kernel
def _relax(
    part: Part, u: Floats, terms: Floats, compartments: Array, pressures: Floats, spans: Array, parity: int
) -> None:
    """Solve for each voxel of every second plane: u = m - h (h'm + h4), over the first three lanes.

    m is the mean of its neighbours, less s^2 grad t / 6. ``pressures`` are s t / 12.
    """
    nx, ny, nz = compartments.shape
    axes, flat = np.eye(LANES, dtype=np.float32), compartments.reshape(-1)
    for half in share_of(part, (nx + 1 - parity) // 2):
        i, none, one = 2 * half + parity, repeat(0), repeat(1)
        along_x, along_y, along_z, last = load(axes, 0), load(axes, 4), load(axes, 8), load(axes, 12)
        spatial = one - last
        for j in range(ny):
            row = (i * ny + j) * nz
            left, right = row - ny * nz * (i > 0), row + ny * nz * (i < nx - 1)
            back, front = row - nz * (j > 0), row + nz * (j < ny - 1)
            first, end = spans[i, j, 0], spans[i, j, 1]
            for odd in range(2):  # voxels that follow each other would wait for each other
                for k in range(first + (first + odd) % 2, end, 2):
                    below, above = row + max(k - 1, 0), row + min(k + 1, nz - 1)
                    mean = _add_pair(none, u, flat, pressures, left + k, right + k, along_x)
                    mean = _add_pair(mean, u, flat, pressures, back + k, front + k, along_y)
                    mean = _add_pair(mean, u, flat, pressures, below, above, along_z)
                    at = (row + k) * LANES
                    h = load(terms, at)
                    misfit = sum_lanes(h * (mean + last))
                    solved = mean - h * spatial * misfit
                    store(u, at, lerp(load(u, at), solved, _OVERRELAXATION))
