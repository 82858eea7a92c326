"""Fit the label bases of a protocol to an encoder's latents.

Any number of protocols can so share one encoder, as the paper's Discussion proposes.
"""

from __future__ import annotations

import numpy as np

from bids_fil.fil.data import TrainingData, counts_in, slab_of, visit, weights_of
from bids_fil.fil.em import Pair
from bids_fil.fil.encode import SWEEPS, update_latents
from bids_fil.fil.initialise import choose_labels, regress_basis
from bids_fil.fil.layout import Slab
from bids_fil.fil.patches import BASIS_STEP, Bases, Encoder, PatchModel, quantise
from bids_fil.image.grid import Array, Floats

_STEPS = 25


def encode_samples(encoder: Encoder, data: TrainingData) -> Floats:
    """Encode every sample from its tissue alone, exactly as a new scan would be."""
    latents = encoder.zero_latents(len(data.weights))
    for group in encoder.layout.groups(by_colour=True) * SWEEPS:
        update_latents(encoder, slab_of(encoder.layout, data, group), group, latents)
    return latents


def fit_decoder(encoder: Encoder, data: TrainingData, latents: Floats, precision: float) -> PatchModel:
    """Regress the labels on the (patches, samples, width) latents of `encode_samples`."""
    layout = encoder.layout

    def fit_patch(index: int, slab: Slab) -> tuple[Array, Array]:
        labels, rank = choose_labels(layout, index, slab, data.weights, data.unshifted), encoder.ranks[index]
        basis = np.zeros((rank + 1, layout.size**3), np.float32)
        if len(labels) > 1:
            counts = counts_in(layout, index, slab, Pair(tissue=labels[:0], labels=labels)).labels
            basis = regress_basis(
                latents[index, :, :rank],
                counts,
                weights_of(data, counts.jacobians).labels,
                precision=precision,
                steps=_STEPS if rank else 0,
                momentum=0.8,
            )
        return labels, quantise(basis, BASIS_STEP)

    return PatchModel(encoder, Bases.pack(*zip(*visit(layout, data, fit_patch), strict=True)))
