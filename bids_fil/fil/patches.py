"""A trained patch model, packed into flat 8-bit arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Number, serial
from bids_fil.fil.layout import Layout
from bids_fil.image.grid import Array, Floats

# What one unit of a stored weight is worth. Latents have a prior variance of one.
BASIS_STEP = 1 / 12
COUPLING_STEP = 1 / 64


def quantise(values: Array, step: float) -> Array:
    return np.clip(np.rint(values / step), -127, 127).astype(np.int8).ravel()


def starts(sizes: Array) -> Array:
    """Return where each part begins, and where the last one ends.

    >>> starts(np.array([2, 0, 3]))
    array([0, 2, 2, 5])
    """
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class PackedBases(NamedTuple):
    """`Bases` as kernels take them, with where each patch's part begins."""

    classes: Array
    class_starts: Array
    weights: Array
    weight_starts: Array


class PackedCrf(NamedTuple):
    """The random field as kernels take it. `Layout` and `Encoder` describe the arrays."""

    neighbours: Array
    ranks: Array
    coupling: Array
    coupling_starts: Array


@serial
def read_basis(bases: PackedBases, patch: Number, voxels: int) -> tuple[Array, Floats]:
    """Return a patch's classes and its (K + 1, M * I) basis, which stacks W and mu as Eq. 47 does."""
    classes, class_starts, weights, weight_starts = bases
    own = classes[class_starts[patch] : class_starts[patch + 1]]
    packed = weights[weight_starts[patch] : weight_starts[patch + 1]]
    basis = np.empty(len(packed), np.float32)
    for d in range(len(packed)):
        basis[d] = np.float32(packed[d]) * np.float32(BASIS_STEP)
    return own, basis.reshape(-1, len(own) * voxels)


@dataclass(frozen=True, eq=False)
class Bases:
    """For each patch, its classes and a (rows, classes * voxels) basis whose last row is the mean."""

    class_counts: Array  # (patches,) uint16
    classes: Array  # uint16, patch after patch
    weights: Array  # int8, patch after patch

    @classmethod
    def pack(cls, classes: Sequence[Array], weights: Sequence[Array]) -> Bases:
        counts = np.array([len(some) for some in classes], np.uint16)
        return cls(counts, np.concatenate(classes).astype(np.uint16), np.concatenate(weights))

    def indexed(self, ranks: Array, voxels: int) -> PackedBases:
        sizes, rows = self.class_counts.astype(np.int64), ranks.astype(np.int64) + 1
        return PackedBases(self.classes, starts(sizes), self.weights, starts(sizes * rows * voxels))


@dataclass(frozen=True, eq=False)
class Encoder:
    """What finds the latents from tissue.

    Each patch's latents are transformed so that their prior precision is the identity and the bound's
    curvature is diagonal. V (Eq. 46) is then diagonal too, and needs no storing.
    """

    layout: Layout
    ranks: Array  # (patches,) uint8: the latents that pruning left
    tissue: Bases  # a row for each latent, and the mean
    coupling: Array  # int8; for each patch (its neighbours' latents, its own)

    @cached_property
    def width(self) -> int:
        return int(self.ranks.max())

    @cached_property
    def coupling_starts(self) -> Array:
        ranks = np.append(self.ranks, 0).astype(np.int64)
        return starts(ranks[:-1] * ranks[self.layout.neighbours].sum(axis=1))

    @cached_property
    def tissue_bases(self) -> PackedBases:
        return self.tissue.indexed(self.ranks, self.layout.size**3)

    @property
    def crf(self) -> PackedCrf:
        return PackedCrf(self.layout.neighbours, self.ranks, self.coupling, self.coupling_starts)

    def zero_latents(self, samples: int) -> Floats:
        return np.zeros((len(self.layout), samples, self.width), np.float32)


@dataclass(frozen=True, eq=False)
class PatchModel:
    encoder: Encoder
    labels: Bases  # a row for each latent, and the mean

    @cached_property
    def label_bases(self) -> PackedBases:
        return self.labels.indexed(self.encoder.ranks, self.encoder.layout.size**3)
