"""Encoding: the latents of every patch, from tissue alone (Section 2.3.1)."""

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.vector import WIDE, load_like, load_wide, repeat_wide, single, sum_lanes
from bids_fil.fil.bound import CURVATURE
from bids_fil.fil.crf import prior_means
from bids_fil.fil.layout import NO_SHIFT, Slab, read_tissue
from bids_fil.fil.likelihood import to_residual, write_logits
from bids_fil.fil.patches import Encoder, PackedBases, PackedCrf, read_basis
from bids_fil.image.grid import Array, Floats

SWEEPS = 3  # over the red and then the black patches
_STEPS = 5  # of Eq. 52, each time that a patch is visited
_MOMENTUM = 0.6  # the bound's curvature is far above the true one, so plain steps are short


def encode(encoder: Encoder, tissue: Array, shifts: Array = NO_SHIFT) -> Floats:
    """Return the (patches, shifts * sides, width) latents of a volume. Each shift moves the patches.

    tissue: (*layout.shape, classes + 1), as `layout` describes it. shifts: (shifts, 3), in voxels.
    """
    volumes = np.stack([tissue, tissue[::-1]]) if encoder.layout.mirrored else tissue[None]
    sides = range(len(volumes))
    samples = np.array([(side, -x if side else x, y, z) for x, y, z in shifts for side in sides], np.int64)
    slab = Slab(volumes, np.empty((0, 0, 0, 0), np.uint16), samples)
    latents = encoder.zero_latents(len(samples))
    for colour in (0, 1) * SWEEPS:
        update_latents(encoder, slab, np.flatnonzero(encoder.layout.colours == colour), latents)
    return latents


def update_latents(encoder: Encoder, slab: Slab, patches: Array, latents: Floats) -> None:
    """Improve, in place, the latents of patches that are no neighbours of each other."""
    layout = encoder.layout
    given = slab.tissue, slab.samples, layout.corners, layout.size, encoder.tissue_bases, encoder.crf
    _iterate_latents(*given, patches, latents)


@inline
def _dot(basis: Floats, k: int, other: Floats, start: int) -> Number:
    """Multiply a row of the basis with the values of ``other`` from a flat offset."""
    length, lanes = basis.shape[1], repeat_wide(0)
    for d in range(0, length - WIDE + 1, WIDE):
        lanes += load_wide(basis, k * length + d) * load_wide(other, start + d)
    rest = single(sum_lanes(lanes))
    for d in range(length - length % WIDE, length):
        rest += load_like(basis, k * length + d, rest) * load_like(other, start + d, rest)
    return sum_lanes(rest)


@kernel
def _iterate_latents(
    part: Part,
    tissue: Array,
    samples: Array,
    corners: Array,
    size: int,
    bases: PackedBases,
    crf: PackedCrf,
    patches: Array,
    latents: Floats,
) -> None:
    """Iterate Eq. 52 on each sample of each patch, with momentum. latents: (patches, N, width).

    The matrices B of Eqs. 48 to 50 are never formed: on the axes of `Encoder`, P0 = I and V is diagonal.
    """
    voxels = size**3
    for index in share_of(part, len(patches)):
        patch = patches[index]
        classes, basis = read_basis(bases, patch, voxels)
        rank = len(basis) - 1
        if rank == 0:
            continue
        means = prior_means(crf, patch, latents)
        counts, logits = np.empty(basis.shape[1], np.float32), np.empty(basis.shape[1], np.float32)
        curvature, ahead = np.empty(rank, np.float32), np.empty(rank, np.float32)
        for k in range(rank):
            curvature[k] = CURVATURE * _dot(basis, k, basis, k * len(logits))
        for n in range(len(samples)):
            jacobian = read_tissue(tissue, samples[n], corners[patch], size, classes, counts)
            own = latents[patch, n]
            for k in range(rank):
                ahead[k] = own[k]
            for _ in range(_STEPS):
                write_logits(basis, ahead, logits)
                to_residual(logits, counts, voxels)
                for k in range(rank):
                    # z += V (J W' (f - rho) + z0 - z), where V = 1 / (1 + J W' A W) (Eq. 46)
                    gradient = jacobian * _dot(basis, k, logits, 0) + means[n, k] - ahead[k]
                    new = ahead[k] + gradient / (np.float32(1) + jacobian * curvature[k])
                    own[k], ahead[k] = new, new + np.float32(_MOMENTUM) * (new - own[k])
