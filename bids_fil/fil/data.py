"""The samples that training learns from, and how the patches are led through them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from bids_fil.compiled.threads import parallel_map
from bids_fil.fil.em import Pair
from bids_fil.fil.layout import Layout, Slab, gather_labels, gather_tissue
from bids_fil.fil.likelihood import Counts
from bids_fil.image.grid import Array, Floats

Result = TypeVar("Result")


class TrainingData(Protocol):
    weights: Floats  # of the samples; those of one scan, or of its mirror image, sum to one
    labelled: Array  # bool, of the samples
    unshifted: Array  # bool, of the samples

    def slab(self, start: int, size: int) -> Slab:
        """Return what the patches that begin at plane ``start`` need."""


def slab_of(layout: Layout, data: TrainingData, group: Array) -> Slab:
    return data.slab(int(layout.corners[group[0], 0]), layout.size)


def visit(
    layout: Layout, data: TrainingData, work: Callable[..., Result], by_colour: bool = False
) -> list[Result]:
    """Call ``work`` with the index and the ``slab`` of each patch."""
    results: list[Result] = []
    for group in layout.groups(by_colour):
        results += parallel_map(partial(work, slab=slab_of(layout, data, group)), group.tolist())
    return results


def counts_in(layout: Layout, index: int, slab: Slab, classes: Pair[Array]) -> Pair[Counts]:
    corner, size = layout.corners[index], layout.size
    fractions, jacobians = gather_tissue(slab.tissue, slab.samples, corner, size, classes.tissue)
    one_hot = gather_labels(slab.labels, slab.samples, corner, size)[:, None] == classes.labels[:, None]
    one_hot = one_hot.reshape(len(fractions), -1).astype(np.float32)
    return Pair(tissue=Counts(fractions, size**3, jacobians), labels=Counts(one_hot, size**3, jacobians))


def weights_of(data: TrainingData, jacobians: Floats) -> Pair[Floats]:
    weights = data.weights * jacobians
    return Pair(tissue=weights, labels=weights * data.labelled)
