"""Diffeomorphic registration of tissue fractions, by composing small smooth steps.

The scheme is that of the compositive demons, with a fluid and an elastic Gaussian (Vercauteren, Pennec,
Perchant and Ayache, 2009, doi:10.1016/j.neuroimage.2008.10.040).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.vector import (
    LANES,
    lane,
    lanes_of,
    load,
    load_like,
    nonzero_lanes,
    repeat,
    repeat_eight,
    store,
    sum_lanes,
)
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import full_scale, sample_grid
from bids_fil.image.smooth import blur
from bids_fil.image.trilinear import apply_matrix, cell_at, interpolate, matrix32, within
from bids_fil.register.warp import Warp, displacement_at

_CHANNELS = 2 * LANES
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

    Both volumes hold the same fractions, in eight channels. The last channel is a weight:
    constant in the template; 1 where the subject has data and 0 elsewhere, as are its fractions.
    Either may be uint8, in 255ths.

    The squared difference is descended by moving the template, as in the generative model, so the
    force follows the template's gradient alone. Following the subject's would squeeze out whatever
    a blurred template does not show.
    """
    if {template.data.shape[-1], subject.data.shape[-1]} != {_CHANNELS}:
        raise ValueError(f"expected {_CHANNELS} channels")
    displacement = sample_grid(warp.displacement, template.grid).data
    spacing = template.grid.spacing.astype(np.float32)
    to_world = matrix32(template.grid.affine)
    to_subject = matrix32(subject.grid.inverse @ warp.after)
    curvature = np.zeros(template.grid.shape, np.float32)
    units = 1 / full_scale(template.data), 1 / full_scale(subject.data)
    _curvature(template.data, spacing / units[0], curvature)
    force, step = np.empty((2, *displacement.shape), np.float32)
    for _ in range(schedule.steps):
        _force(
            template.data, curvature, spacing, subject.data, units, displacement, to_world, to_subject, force
        )
        blur(force, schedule.fluid / spacing, step)
        _compose(displacement, step, spacing, np.float32(schedule.damping))
        blur(step, schedule.elastic / spacing, displacement)
    del force, step, curvature
    return replace(warp, displacement=Volume(displacement, template.grid)).unfolded()


@inline
def _differences(template: Array, voxel: int) -> tuple[Any, Any, Any]:
    """Return the central differences of all channels along the three axes."""
    at, y, like = voxel * _CHANNELS, _CHANNELS * template.shape[2], repeat_eight(0)
    x = y * template.shape[1]
    return (
        load_like(template, at + x, like) - load_like(template, at - x, like),
        load_like(template, at + y, like) - load_like(template, at - y, like),
        load_like(template, at + _CHANNELS, like) - load_like(template, at - _CHANNELS, like),
    )


@kernel
def _curvature(part: Part, template: Array, spacing: Floats, out: Floats) -> None:
    """Write the squared gradient over all channels: the trace of the Gauss-Newton Hessian."""
    nx, ny, nz, _ = template.shape
    sx, sy, sz = 0.5 / spacing[0], 0.5 / spacing[1], 0.5 / spacing[2]
    for before in share_of(part, nx - 2):
        i = before + 1
        for j in range(1, ny - 1):
            for k in range(1, nz - 1):
                dx, dy, dz = _differences(template, (i * ny + j) * nz + k)
                out[i, j, k] = sum_lanes(dx * dx * sx**2 + dy * dy * sy**2 + dz * dz * sz**2)


@kernel
def _force(
    part: Part,
    template: Array,
    curvature: Floats,
    spacing: Floats,
    subject: Array,
    units: tuple[Number, Number],
    displacement: Floats,
    to_world: Floats,
    to_subject: Floats,
    out: Floats,
) -> None:
    """Write the descent direction, and in the fourth channel the curvature where the subject has data."""
    nx, ny, nz, _ = template.shape
    half = -0.5 * units[0]
    scales = lanes_of(half / spacing[0], half / spacing[1], half / spacing[2], 1) * units[1]
    flat, voxels = curvature.reshape(-1), np.empty(nz, np.int64)
    places, fractions = np.empty((nz, LANES), np.float32), np.empty((nz, _CHANNELS), np.float32)
    for i in share_of(part, nx):
        for j in range(ny):
            # A row takes several passes, since the processor overlaps short chains of steps best.
            row, count = (i * ny + j) * nz, 0
            for k in range(nz):
                store(out, (row + k) * LANES, repeat(0))
                if flat[np.uint64(row + k)] >= _FLAT:
                    at = apply_matrix(to_world, lanes_of(i, j, k, 0)) + load(displacement, (row + k) * LANES)
                    at, voxels[np.uint64(count)] = apply_matrix(to_subject, at), row + k
                    store(places, count * LANES, at)
                    count += within(subject.shape, at)
            for n in range(count):
                cell = cell_at(subject.shape, load(places, n * LANES))
                store(fractions, n * _CHANNELS, interpolate(subject, cell, 0, repeat_eight(0)))
            for n in range(count):
                voxel, weight, own = (
                    voxels[n],
                    fractions[n, -1],
                    load_like(fractions, n * _CHANNELS, repeat_eight(0)),
                )
                excess = own - load_like(template, voxel * _CHANNELS, own) * (weight * units[0])
                dx, dy, dz = _differences(template, voxel)
                x, y, z = sum_lanes(excess * dx), sum_lanes(excess * dy), sum_lanes(excess * dz)
                store(out, voxel * LANES, lanes_of(x, y, z, weight * flat[np.uint64(voxel)]) * scales)


@kernel
def _compose(part: Part, displacement: Floats, force: Floats, spacing: Floats, damping: Number) -> None:
    """Replace the force by the field that takes its step first, and then follows ``displacement``."""
    nx, ny, nz, _ = displacement.shape
    longest = np.float32(_LONGEST_STEP) * spacing.min()
    to_voxels, spatial = 1 / lanes_of(spacing[0], spacing[1], spacing[2], 1), lanes_of(1, 1, 1, 0)
    for i in share_of(part, nx):
        for j in range(ny):
            row = (i * ny + j) * nz * LANES
            for k in range(nz):
                pull = load(force, row + k * LANES)
                length = np.sqrt(sum_lanes(pull * pull * spatial))
                rate = np.float32(1) / max((lane(pull, 3) + damping) * np.float32(_CAUTION), length / longest)
                store(force, row + k * LANES, pull * spatial * rate)
            for k in range(nz):
                step = load(force, row + k * LANES)
                if nonzero_lanes(step):
                    step += displacement_at(displacement, lanes_of(i, j, k, 0) + step * to_voxels)
                else:
                    step = load(displacement, row + k * LANES)
                store(force, row + k * LANES, step)
