"""Adapt an encoder to a protocol whose sides do not pair up, or that covers little of the brain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_fil.fil.layout import Layout
from bids_fil.fil.patches import Bases, Encoder
from bids_fil.image.grid import Array

_SIDES_IN_A_MIRROR = (1, 0, 2, 3, 4, 5)  # of `Layout.neighbours`
_CONTEXT = 2  # patches around those with a label, which inform them through the random field
_WORTH_CROPPING = 0.5  # of the patches. A whole encoder can be shared with its base.


def borrowed(encoder: Encoder, needed: Layout) -> Encoder:
    """Return an encoder for the patches of ``needed``, as far as it has them."""
    if encoder.layout.mirrored and not needed.mirrored:
        encoder = unfolded(encoder)
    near = np.zeros(np.array(needed.shape) // needed.size, bool)
    near[tuple(needed.cells.T)] = True
    kept = ndimage.binary_dilation(near, iterations=_CONTEXT)[tuple(encoder.layout.cells.T)]
    return cropped(encoder, kept) if 0 < kept.mean() < _WORTH_CROPPING else encoder


def unfolded(encoder: Encoder) -> Encoder:
    """Give a mirrored encoder patches in both hemispheres, which find the same latents."""
    layout, size = encoder.layout, encoder.layout.size
    right = layout.cells.copy()
    right[:, 0] = layout.shape[0] // size - 1 - right[:, 0]
    cells = np.vstack([layout.cells, right])
    order = np.lexsort(cells.T[::-1])
    classes, weights, couplings = _by_patch(encoder)
    weights += [basis.reshape(-1, size, size * size)[:, ::-1].ravel() for basis in weights]
    couplings += [[blocks[side] for side in _SIDES_IN_A_MIRROR] for blocks in couplings]
    return Encoder(
        replace(layout, cells=cells[order], mirrored=False),
        np.tile(encoder.ranks, 2)[order],
        Bases.pack([classes[n % len(layout)] for n in order], [weights[n] for n in order]),
        np.concatenate([block for n in order for block in couplings[n]]),
    )


def cropped(encoder: Encoder, kept: Array) -> Encoder:
    """Keep some patches. A neighbour that is gone counts as one with latents of zero."""
    layout, order = encoder.layout, np.flatnonzero(kept)
    classes, weights, couplings = _by_patch(encoder)
    return Encoder(
        replace(layout, cells=layout.cells[order]),
        encoder.ranks[order],
        Bases.pack([classes[n] for n in order], [weights[n] for n in order]),
        np.concatenate(
            [
                block if kept[other] else block[:0]
                for n in order
                for block, other in zip(couplings[n], layout.neighbours[n], strict=True)
            ]
        ),
    )


def _by_patch(encoder: Encoder) -> tuple[list[Array], list[Array], list[list[Array]]]:
    """Return each patch's classes, its basis, and its coupling with the neighbour on each side."""
    bases, ranks = encoder.tissue_bases, np.append(encoder.ranks, 0).astype(np.int64)
    sizes = ranks[encoder.layout.neighbours] * ranks[:-1, None]
    blocks, sides = np.split(encoder.coupling, sizes.cumsum()[:-1]), sizes.shape[1]
    return (
        np.split(bases.classes, bases.class_starts[1:-1]),
        np.split(bases.weights, bases.weight_starts[1:-1]),
        [blocks[start : start + sides] for start in range(0, len(blocks), sides)],
    )
