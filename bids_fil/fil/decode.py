"""Decoding: from latents to a subject's own template, and to its label probabilities (Section 2.3.2).

Both are means over the shifts that the latents were encoded with.
"""

from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.fil.layout import NO_SHIFT
from bids_fil.fil.likelihood import softmax, write_logits
from bids_fil.fil.patches import Encoder, PackedBases, PatchModel, read_basis
from bids_fil.image.grid import Array, Floats, Grid
from bids_fil.image.probabilities import CANDIDATES, CERTAIN, LabelProbabilities, keep_likeliest

_FAINT = 0.001  # a label that one shift finds less likely than this is not worth a place


class _Placing(NamedTuple):
    """How the patches' voxels map to those of an output."""

    shape: tuple[int, ...]  # of the layout
    size: int
    shift: Array
    halvings: int = 0  # of the output's resolution


def reconstruct(
    encoder: Encoder, latents: Floats, tissue: Floats, shifts: Array = NO_SHIFT, step: int = 1
) -> None:
    """Write the subject's own template, softmax(W1 z + mu1), wherever there is a patch (Eq. 54).

    latents: from `encode`. tissue: (*layout.shape, classes + 1), or its voxels at every ``step``, a power
    of two. Its last channel is left as it is.
    """
    layout, counts = encoder.layout, np.zeros(tissue.shape[:3], np.uint8)
    if counts.shape != tuple(-(-n // step) for n in layout.shape):
        raise ValueError(f"expected a shape of {layout.shape} over {step}, got {counts.shape}")
    for shift, own in zip(shifts, np.split(latents, len(shifts), axis=1), strict=True):
        placing = _Placing(layout.shape, layout.size, shift, step.bit_length() - 1)
        _reconstruct(encoder.tissue_bases, layout.corners, placing, np.array(own), counts, tissue)


def decode(
    model: PatchModel, latents: Floats, mirror: Array, grid: Grid, shifts: Array = NO_SHIFT
) -> LabelProbabilities:
    """Return the label probabilities, softmax(W2 z + mu2) (Eq. 53).

    latents: from `encode`. mirror: (labels,), each label's partner on the other side.
    """
    layout = model.encoder.layout
    labels, probability = np.zeros((2, *grid.shape, CANDIDATES), np.uint16)
    background = np.full(grid.shape, CERTAIN, np.uint16)
    sums = labels.reshape(-1, CANDIDATES), probability.reshape(-1, CANDIDATES), background
    label_ids = np.stack([np.arange(len(mirror)), mirror]).astype(np.uint16)
    portions = np.diff(np.linspace(0, CERTAIN, len(shifts) + 1).astype(int))
    for shift, portion, own in zip(shifts, portions, np.split(latents, len(shifts), axis=1), strict=True):
        placing = _Placing(grid.shape, layout.size, shift)
        _decode(model.label_bases, layout.corners, placing, np.array(own), portion, label_ids, *sums)
    _rank(*sums)
    return LabelProbabilities(labels, probability, grid)


@inline
def _place(corner: Array, side: int, placing: _Placing, out: Array) -> None:
    """Write the flat index of each of a patch's voxels; -1 if the output lacks it."""
    (nx, ny, nz), size, shift, halvings = placing
    between = (1 << halvings) - 1
    rows, columns = (ny + between) >> halvings, (nz + between) >> halvings
    for i in range(size):
        x = (nx - 1 - corner[0] - i if side else corner[0] + i) + shift[0]
        for j in range(size):
            for k in range(size):
                y, z = corner[1] + j + shift[1], corner[2] + k + shift[2]
                inside = 0 <= x < nx and 0 <= y < ny and 0 <= z < nz and not (x | y | z) & between
                at = ((x >> halvings) * rows + (y >> halvings)) * columns + (z >> halvings)
                out[(i * size + j) * size + k] = at if inside else -1


@kernel
def _reconstruct(
    part: Part,
    bases: PackedBases,
    corners: Array,
    placing: _Placing,
    latents: Floats,
    counts: Array,
    tissue: Floats,
) -> None:
    voxels = placing.size**3
    patch_counts, out = counts.reshape(-1), tissue.reshape(counts.size, -1)
    for patch in share_of(part, len(corners)):
        classes, basis = read_basis(bases, patch, voxels)
        probabilities = np.empty(basis.shape[1], np.float32)
        places = np.empty(voxels, np.int64)
        for side in range(latents.shape[1]):
            write_logits(basis, latents[patch, side], probabilities)
            softmax(probabilities, voxels)
            _place(corners[patch], side, placing, places)
            for voxel, at in enumerate(places):
                if at >= 0:
                    patch_counts[at] += 1
                    weight = np.float32(1) / np.float32(patch_counts[at])
                    for channel in range(out.shape[1] - 1):
                        out[at, channel] *= 1 - weight
                    for m in range(len(classes)):
                        out[at, classes[m]] += weight * probabilities[m * voxels + voxel]


@kernel
def _decode(
    part: Part,
    bases: PackedBases,
    corners: Array,
    placing: _Placing,
    latents: Floats,
    portion: int,
    label_ids: Array,
    labels: Array,
    probability: Array,
    background: Array,
) -> None:
    """Share out ``portion`` of the background's probability among the labels."""
    voxels, left = placing.size**3, background.reshape(-1)
    for patch in share_of(part, len(corners)):
        classes, basis = read_basis(bases, patch, voxels)
        if classes[-1] == 0:  # the background alone, as in most patches of a shared encoder
            continue
        probabilities = np.empty(basis.shape[1], np.float32)
        places = np.empty(voxels, np.int64)
        for side in range(latents.shape[1]):
            write_logits(basis, latents[patch, side], probabilities)
            softmax(probabilities, voxels)
            _place(corners[patch], side, placing, places)
            for m in range(len(classes)):
                label = label_ids[side, classes[m]]
                for voxel in range(voxels if label else 0):
                    p, at = probabilities[m * voxels + voxel], places[voxel]
                    if p > _FAINT and at >= 0:
                        amount = np.uint16(p * np.float32(portion))
                        left[np.uint64(at)] -= amount
                        _add(labels, probability, np.uint64(at), label, amount)


@inline
def _add(labels: Array, probability: Array, at: Number, label: int, amount: Number) -> None:
    """Add to a label's sum. A new label takes the place of the least likely one, if it is likelier."""
    least = 0
    for slot in range(CANDIDATES):
        if labels[at, slot] == label:
            probability[at, slot] += amount
            return
        if probability[at, slot] < probability[at, least]:
            least = slot
    if amount > probability[at, least]:
        labels[at, least], probability[at, least] = label, amount


@kernel
def _rank(part: Part, labels: Array, probability: Array, background: Array) -> None:
    """Sort each voxel's labels, with the background among them."""
    left = background.reshape(len(background), -1)
    for plane in share_of(part, len(left)):
        label_ids, totals = np.zeros(CANDIDATES + 1, np.uint16), np.empty(CANDIDATES + 1, np.float32)
        for voxel in range(left.shape[1]):
            n: Number = plane * left.shape[1] + voxel
            if left[plane, voxel] == CERTAIN:
                probability[n, 0] = CERTAIN
                continue
            for slot in range(CANDIDATES):
                label_ids[slot], totals[slot] = labels[n, slot], np.float32(probability[n, slot]) / CERTAIN
            totals[CANDIDATES] = np.float32(left[plane, voxel]) / CERTAIN
            keep_likeliest(label_ids, totals, CANDIDATES + 1, labels, probability, n)
