"""The state of a patch before EM: its classes, and a start for its latents and bases."""

from __future__ import annotations

import numpy as np

from bids_fil.fil.em import Pair, basis_penalty, m_step
from bids_fil.fil.layout import UNLABELLED, Layout, Slab, gather_labels, gather_tissue
from bids_fil.fil.likelihood import Counts, with_mean
from bids_fil.image.grid import Array, Floats

_RARE_TISSUE = 0.003  # of a patch
_RARE_LABEL = 0.002  # of a patch; counts only for a label that no scan has there unless it is shifted


def choose_classes(layout: Layout, index: int, slab: Slab, weights: Floats, unshifted: Array) -> Pair[Array]:
    """Return the tissues and the labels that occur in a patch (Section 2.2.4). The arrays are (N,)."""
    corner, size = layout.corners[index], layout.size
    every = np.arange(slab.tissue.shape[-1] - 1, dtype=np.uint16)
    mass = weights @ gather_tissue(slab.tissue, slab.samples, corner, size, every)[0]
    mass = mass.reshape(len(every), -1).sum(axis=1)
    return Pair(
        tissue=every[mass >= _RARE_TISSUE * mass.sum()],
        labels=choose_labels(layout, index, slab, weights, unshifted),
    )


def choose_labels(layout: Layout, index: int, slab: Slab, weights: Floats, unshifted: Array) -> Array:
    label_ids = gather_labels(slab.labels, slab.samples, layout.corners[index], layout.size)
    known = label_ids != UNLABELLED
    counts = np.bincount(label_ids[known], np.broadcast_to(weights[:, None], label_ids.shape)[known], 1)
    common = np.flatnonzero(counts >= _RARE_LABEL * counts.sum())
    return np.union1d(common, label_ids[known & unshifted[:, None]]).astype(np.uint16)


def principal_components(data: Pair[Counts], weights: Pair[Floats], rank: int, seed: int) -> Floats:
    """Return up to ``rank`` linear principal components with unit variance, as the first (N, K) latents."""
    parts = [
        (c.values - w @ c.values / w.sum()) * (w > 0)[:, None] for c, w in zip(data, weights, strict=True)
    ]
    centred, relative = np.hstack(parts), weights.tissue / weights.tissue.sum()
    scores = np.random.default_rng(seed).standard_normal((len(centred), rank), np.float32)
    for _ in range(3 if rank else 0):
        scores = centred @ (centred.T @ (scores * relative[:, None]))
        variances, axes = np.linalg.eigh((scores.T.astype(np.float64) * relative) @ scores)
        kept = variances > max(1e-9 * variances[-1], 1e-6)
        scores = (scores @ (axes[:, kept] / np.sqrt(variances[kept]))).astype(np.float32)
        if not kept.any():
            break
    return scores


def regress_basis(
    latents: Floats, counts: Counts, weights: Floats, *, precision: float, steps: int, momentum: float
) -> Floats:
    """Fit a basis to (N, K) latents that are taken as certain, starting from the weighted vote."""
    rank = latents.shape[1]
    logits = np.log((weights @ counts.values).reshape(-1, counts.voxels) + np.float32(0.03))
    basis = np.zeros((rank + 1, counts.values.shape[1]), np.float32)
    basis[-1] = (logits - logits.mean(axis=0)).ravel()
    penalty = basis_penalty(np.zeros((rank, rank)), precision)
    return m_step(basis, with_mean(latents), counts, weights, penalty, steps=steps, momentum=momentum)
