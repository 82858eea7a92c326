"""Change the axes of the latents, which leaves the logits as they are: to prune them, and to store them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from bids_fil.fil.bound import diagonalise
from bids_fil.fil.em import Pair, Patch
from bids_fil.fil.layout import Layout
from bids_fil.fil.patches import BASIS_STEP, COUPLING_STEP, Bases, Encoder, quantise
from bids_fil.image.grid import Array, Floats

_PRUNE_BELOW = 0.15  # of a latent's variance that the data explain


def prune(patch: Patch, weights: Floats) -> None:
    """Take the latents to their principal axes, and drop those that the data hardly move (Section 2.2.4)."""
    if not patch.latents.size:
        return
    explained = (patch.latents.T * weights) @ patch.latents
    root = np.linalg.inv(np.linalg.cholesky((explained + patch.covariance) / weights.sum()))
    proportions, axes = np.linalg.eigh(root @ explained @ root.T / weights.sum())
    _transform_latents(patch, root.T @ axes, proportions > _PRUNE_BELOW)


def pack_encoder(
    layout: Layout, patches: Sequence[Patch], crf_of: Callable[[int], tuple[Floats, Array]]
) -> Encoder:
    """Take the patches to the axes that `Encoder` describes, and pack what encoding needs.

    ``crf_of`` gives the coupling and the prior precision of the patch with an index.
    """
    couplings, transforms = [], []
    for index, patch in enumerate(patches):
        coupling, transform = np.zeros((0, 0), np.float32), np.zeros((0, 0))
        if patch.latents.size:
            coupling, precision = crf_of(index)
            transform = np.linalg.inv(diagonalise(precision, [patch.bases.tissue])[0]).T
        couplings.append(coupling)
        transforms.append(transform)
    inverses, packed = [np.linalg.inv(transform) for transform in transforms], []
    for patch, coupling, transform, others in zip(
        patches, couplings, transforms, layout.neighbours, strict=True
    ):
        if patch.latents.size:
            inverse = block_diag(*(inverses[other] for other in others[others >= 0]), np.zeros((0, 0)))
            packed.append(quantise(inverse @ coupling @ transform, COUPLING_STEP))
            _transform_latents(patch, transform, np.ones(len(transform), bool))
    tissue = Bases.pack(
        [patch.classes.tissue for patch in patches],
        [quantise(patch.bases.tissue, BASIS_STEP) for patch in patches],
    )
    ranks = np.array([len(transform) for transform in transforms], np.uint8)
    return Encoder(layout, ranks, tissue, np.concatenate([np.zeros(0, np.int8), *packed]))


def _transform_latents(patch: Patch, transform: Array, kept: Array) -> None:
    """Multiply the latents by a (K, K) matrix and the bases by its inverse, then keep some of them."""
    forward, back = transform[:, kept], np.linalg.inv(transform)[kept]
    patch.latents = (patch.latents @ forward).astype(np.float32)
    patch.covariance = forward.T @ patch.covariance @ forward
    patch.bases = Pair(
        *(np.vstack([back @ basis[:-1], basis[-1:]]).astype(np.float32) for basis in patch.bases)
    )
