"""Diffeomorphic registration of tissue fractions, by composing small smooth steps.

The scheme is that of the compositive demons, with a fluid and an elastic Gaussian (Vercauteren, Pennec,
Perchant and Ayache, 2009, doi:10.1016/j.neuroimage.2008.10.040).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.vector import LANES, load, repeat, store, sum_lanes
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import apply_matrix, full_scale, interpolate, matrix32, within
from bids_fil.image.smooth import blur
from bids_fil.register.warp import Warp

_LONGEST_STEP = 0.7  # voxels
_CAUTION = 0.75  # times the curvature; at a half, steps across a flat edge would swing for ever
_FLAT = 1e-4  # 1/mm2; less curvature than this gives no force worth computing


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How far one call of `deform` goes."""

    steps: int
    fluid: float  # mm; the Gaussian that smooths each step
    elastic: float  # mm; the Gaussian that smooths the whole field after each step
    damping: float = 0.006  # 1/mm2; holds back steps where the template is flat


def deform(template: Volume, subject: Volume, warp: Warp, schedule: Schedule) -> Warp:
    """Improve a warp from the template's world to the subject's; its field ends on the template's grid.

    Both volumes hold the same fractions, in a multiple of four channels. The last channel is a weight:
    constant in the template; 1 where the subject has data and 0 elsewhere, as are its fractions.
    The subject's may be uint8, in 255ths.

    The squared difference is descended by moving the template, as in the generative model, so the
    force follows the template's gradient alone. Following the subject's would squeeze out whatever
    a blurred template does not show.
    """
    displacement = warp.on_grid(template.grid).displacement.data.copy()
    spacing = template.grid.spacing.astype(np.float32)
    to_world = matrix32(template.grid.affine)
    to_subject = matrix32(subject.grid.inverse @ warp.after)
    curvature = np.zeros(template.grid.shape, np.float32)
    _curvature(template.data, spacing, curvature)
    unit = 1 / full_scale(subject.data)
    force, step = np.empty_like(displacement), np.empty_like(displacement)
    for _ in range(schedule.steps):
        _force(
            template.data, curvature, spacing, subject.data, unit, displacement, to_world, to_subject, force
        )
        blur(force, schedule.fluid / spacing, step)
        _compose(displacement, step, spacing, np.float32(schedule.damping))
        blur(step, schedule.elastic / spacing, displacement)
    del force, step
    return replace(warp, displacement=Volume(displacement, template.grid)).unfolded()


@inline
def _differences(template: Floats, at: int) -> tuple[Any, Any, Any]:
    """Return the central differences of four channels along the three axes."""
    z = template.shape[3]
    y = z * template.shape[2]
    x = y * template.shape[1]
    return (
        load(template, at + x) - load(template, at - x),
        load(template, at + y) - load(template, at - y),
        load(template, at + z) - load(template, at - z),
    )


@kernel
def _curvature(part: Part, template: Floats, spacing: Floats, out: Floats) -> None:
    """Write the squared gradient over all channels: the trace of the Gauss-Newton Hessian."""
    nx, ny, nz, channels = template.shape
    for before in share_of(part, nx - 2):
        i = before + 1
        for j in range(1, ny - 1):
            for k in range(1, nz - 1):
                x = y = z = repeat(0)
                for c in range(0, channels, LANES):
                    dx, dy, dz = _differences(template, ((i * ny + j) * nz + k) * channels + c)
                    x, y, z = x + dx * dx, y + dy * dy, z + dz * dz
                total = sum_lanes(x) / spacing[0] ** 2 + sum_lanes(y) / spacing[1] ** 2
                out[i, j, k] = (total + sum_lanes(z) / spacing[2] ** 2) / 4


@kernel
def _force(
    part: Part,
    template: Floats,
    curvature: Floats,
    spacing: Floats,
    subject: Array,
    unit: Number,
    displacement: Floats,
    to_world: Floats,
    to_subject: Floats,
    out: Floats,
) -> None:
    """Write the descent direction, and in the fourth channel the curvature where the subject has data."""
    nx, ny, nz, channels = template.shape
    half = np.float32(0.5) * unit
    sx, sy, sz = half / spacing[0], half / spacing[1], half / spacing[2]
    displacements, flat, result = (
        displacement.reshape(-1, LANES),
        curvature.reshape(-1),
        out.reshape(-1, LANES),
    )
    for i in share_of(part, nx):
        fractions = np.empty(channels, np.float32)
        for j in range(ny):
            for k in range(nz):
                voxel = (i * ny + j) * nz + k
                n = np.uint64(voxel)
                store(result, voxel * LANES, repeat(0))
                if flat[n] < _FLAT:
                    continue
                x, y, z = apply_matrix(to_world, i, j, k)
                x, y, z = apply_matrix(
                    to_subject, x + displacements[n, 0], y + displacements[n, 1], z + displacements[n, 2]
                )
                if not within(subject.shape, x, y, z):
                    continue
                interpolate(subject, x, y, z, fractions, 0)
                weight = fractions[np.uint64(channels - 1)]
                fx = fy = fz = repeat(0)
                for c in range(0, channels, LANES):
                    at = voxel * channels + c
                    excess = load(fractions, c) - load(template, at) * weight
                    dx, dy, dz = _differences(template, at)
                    fx, fy, fz = fx + excess * dx, fy + excess * dy, fz + excess * dz
                result[n, 0], result[n, 1] = -sx * sum_lanes(fx), -sy * sum_lanes(fy)
                result[n, 2], result[n, 3] = -sz * sum_lanes(fz), unit * weight * flat[n]


@kernel
def _compose(part: Part, displacement: Floats, force: Floats, spacing: Floats, damping: Number) -> None:
    """Replace the force by the field that takes its step first, and then follows ``displacement``."""
    nx, ny, nz, _ = displacement.shape
    longest = np.float32(_LONGEST_STEP) * spacing.min()
    sx, sy, sz = np.float32(1) / spacing[0], np.float32(1) / spacing[1], np.float32(1) / spacing[2]
    rows = force.reshape(-1, LANES)
    for i in share_of(part, nx):
        for j in range(ny):
            for k in range(nz):
                voxel = (i * ny + j) * nz + k
                n = np.uint64(voxel)
                if rows[n, 3] == 0:
                    store(rows, voxel * LANES, load(displacement, voxel * LANES))
                    continue
                x, y, z = rows[n, 0], rows[n, 1], rows[n, 2]
                length = np.sqrt(x * x + y * y + z * z)
                rate = np.float32(1) / max((rows[n, 3] + damping) * np.float32(_CAUTION), length / longest)
                x, y, z = x * rate, y * rate, z * rate
                at = np.float32(i) + x * sx, np.float32(j) + y * sy, np.float32(k) + z * sz
                interpolate(displacement, at[0], at[1], at[2], rows, voxel * LANES)
                rows[n, 0] += x
                rows[n, 1] += y
                rows[n, 2] += z
