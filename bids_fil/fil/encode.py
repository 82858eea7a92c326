"""Encoding: the latents of every patch, from tissue alone."""

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial, thread_pool
from bids_fil.fil.bound import CURVATURE, to_residual
from bids_fil.fil.layout import NEIGHBOURS, NO_SHIFT, Slab, read_tissue
from bids_fil.fil.patches import BASIS_STEP, COUPLING_STEP, Encoder
from bids_fil.image.grid import Array, Floats

SWEEPS = 3
_STEPS = 5
_MOMENTUM = 0.6  # the bound's curvature is far above the true one, so plain steps are short
_LANES = 16  # patches are dealt out in turn, because their cost varies from place to place


def encode(encoder: Encoder, tissue: Array, shifts: Array = NO_SHIFT) -> Floats:
    """Return the (patches, shifts * sides, width) latents of a volume. Each shift moves the patches."""
    volumes = np.stack([tissue, tissue[::-1]]) if encoder.layout.mirrored else tissue[None]
    sides = range(len(volumes))
    samples = np.array([(side, -x if side else x, y, z) for x, y, z in shifts for side in sides], np.int64)
    slab = Slab(volumes, np.empty((0, 0, 0, 0), np.uint16), samples)
    latents = encoder.zero_latents(len(samples))
    for colour in (0, 1) * SWEEPS:
        update_latents(encoder, slab, np.flatnonzero(encoder.layout.colours == colour), latents)
    return latents


def draw_latents(encoder: Encoder, temperature: float, rng: np.random.Generator) -> Floats:
    """Draw the latents of a new head from the random field, by Gibbs sampling."""
    layout = encoder.layout
    latents = encoder.zero_latents(2 if layout.mirrored else 1)
    for patches in layout.groups(by_colour=True) * SWEEPS:
        noise = rng.standard_normal((len(patches), *latents.shape[1:]), np.float32) * np.float32(temperature)
        _draw(encoder.field, patches, noise, latents)
    return latents


def update_latents(encoder: Encoder, slab: Slab, patches: Array, latents: Floats) -> None:
    """Improve, in place, the latents of patches that are no neighbours of each other."""
    layout = encoder.layout
    given = slab.tissue, slab.samples, layout.corners, layout.size, encoder.arrays, encoder.field
    lanes = [patches[lane::_LANES].copy() for lane in range(_LANES)]
    with thread_pool() as pool:  # with `prange`, this kernel takes twice as long to compile
        list(pool.map(lambda lane: _update(*given, lane, latents), lanes))


@inline
def read_basis(arrays: tuple, patch: Number, voxels: int) -> tuple[Array, Floats]:
    """Return a patch's classes and its basis."""
    classes, class_starts, weights, weight_starts = arrays
    own = classes[class_starts[patch] : class_starts[patch + 1]]
    packed = weights[weight_starts[patch] : weight_starts[patch + 1]]
    basis = np.empty(len(packed), np.float32)
    for d in range(len(packed)):
        basis[d] = np.float32(packed[d]) * np.float32(BASIS_STEP)
    return own, basis.reshape(-1, len(own) * voxels)


@inline
def combine(basis: Floats, latents: Floats, logits: Floats) -> None:
    rank = len(basis) - 1
    for d in range(len(logits)):
        logits[d] = basis[rank, d]
    for k in range(rank):
        row, weight = basis[k], latents[k]
        for d in range(len(logits)):
            logits[d] += weight * row[d]


@inline
def _dot(first: Floats, second: Floats) -> Number:
    total = np.float32(0)
    for d in range(len(first)):
        total += first[d] * second[d]
    return total


@inline
def _prior_means(field: tuple, patch: int, latents: Floats) -> Floats:
    neighbours, ranks, coupling, coupling_starts = field
    rank, row = np.int64(ranks[patch]), coupling_starts[patch]
    means, weights = np.zeros((latents.shape[1], rank), np.float32), np.empty(rank, np.float32)
    for side in range(NEIGHBOURS):
        other = neighbours[patch, side]
        for j in range(ranks[other] if other >= 0 else 0):
            for k in range(rank):
                weights[k] = np.float32(coupling[row + k]) * np.float32(COUPLING_STEP)
            for n in range(len(means)):
                value = latents[other, n ^ 1 if other == patch else n, j]
                for k in range(rank):
                    means[n, k] += value * weights[k]
            row += rank
    return means


@serial
def _draw(field: tuple, patches: Array, noise: Floats, latents: Floats) -> None:
    for index, patch in enumerate(patches):
        means = _prior_means(field, patch, latents)
        for n in range(means.shape[0]):
            for k in range(means.shape[1]):
                latents[patch, n, k] = means[n, k] + noise[index, n, k]


@serial
def _update(
    tissue: Array,
    samples: Array,
    corners: Array,
    size: int,
    arrays: tuple,
    field: tuple,
    patches: Array,
    latents: Floats,
) -> None:
    voxels = size**3
    scratch = np.empty((2, voxels), np.float32)
    for patch in patches:
        classes, basis = read_basis(arrays, patch, voxels)
        rank = len(basis) - 1
        if rank == 0:
            continue
        means = _prior_means(field, patch, latents)
        counts, logits = np.empty(basis.shape[1], np.float32), np.empty(basis.shape[1], np.float32)
        curvature, ahead = np.empty(rank, np.float32), np.empty(rank, np.float32)
        for k in range(rank):
            curvature[k] = CURVATURE * _dot(basis[k], basis[k])
        for n in range(len(samples)):
            jacobian = read_tissue(tissue, samples[n], corners[patch], size, classes, counts)
            own = latents[patch, n]
            for k in range(rank):
                ahead[k] = own[k]
            for _ in range(_STEPS):
                combine(basis, ahead, logits)
                to_residual(logits, counts, voxels, scratch)
                for k in range(rank):
                    gradient = jacobian * _dot(basis[k], logits) + means[n, k] - ahead[k]
                    new = ahead[k] + gradient / (1 + jacobian * curvature[k])
                    own[k], ahead[k] = new, new + _MOMENTUM * (new - own[k])
