"""Train the patch model: red-black sweeps of EM over all patches (Section 2.2.4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from bids_fil.compiled.decorators import thread_pool
from bids_fil.fil.axes import pack_encoder, prune
from bids_fil.fil.crf import LatentPrior, conditional_prior, second_moment
from bids_fil.fil.em import BASIS_PRECISION, Pair, Patch, em_iteration
from bids_fil.fil.encode import SWEEPS, update_latents
from bids_fil.fil.initialise import choose_classes, principal_components, regress_basis
from bids_fil.fil.layout import Layout, Slab, gather_labels, gather_tissue
from bids_fil.fil.likelihood import Counts
from bids_fil.fil.patches import BASIS_STEP, Bases, Encoder, PatchModel, quantise
from bids_fil.image.grid import Array, Floats

Result = TypeVar("Result")

_EM_ITERATIONS = 2  # each time that a patch is visited
_REFIT_STEPS = 25


class TrainingData(Protocol):
    weights: Floats  # of the samples; those of one scan, or of its mirror image, sum to one
    labelled: Array  # bool, of the samples
    unshifted: Array  # bool, of the samples

    def slab(self, start: int, size: int) -> Slab:
        """Return what the patches that begin at plane ``start`` need."""


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    components: int  # K
    wishart_dof: float | None  # nu0
    wishart_scale: float  # v0
    decoder_precision: float


class Trainer:
    """Holds all patches while they learn."""

    def __init__(self, layout: Layout, data: TrainingData, hyper: Hyperparameters) -> None:
        self.layout, self.data, self.hyper = layout, data, hyper
        self.patches: list[Patch] = []

    def train(self, iterations: int, progress: Callable[[float], None]) -> PatchModel:
        """Seek the bases of Eq. 5, with the latents integrated out (Eq. 6)."""
        stages = iterations + 3
        progress(0)
        self.patches = self._visit(self._new_patch)
        for iteration in range(1, iterations + 1):
            progress(iteration / stages)
            self._visit(self._update, by_colour=True)
            if iteration % 2 == 0 or iteration == iterations:
                self.prune()
        progress(1 - 2 / stages)
        encoder = self.encoder()
        latents = self.encode(encoder)
        progress(1 - 1 / stages)
        return self.refit(encoder, latents)

    def prune(self) -> None:
        for patch in self.patches:
            prune(patch, self.data.weights)

    def encoder(self) -> Encoder:
        return pack_encoder(self.layout, self.patches, lambda index: self._crf(index)[1:])

    def encode(self, encoder: Encoder) -> Floats:
        """Encode every sample from its tissue alone, exactly as a new scan would be."""
        latents = encoder.zero_latents(len(self.data.weights))
        for group in self.layout.groups(by_colour=True) * SWEEPS:
            update_latents(encoder, self._slab(group), group, latents)
        return latents

    def refit(self, encoder: Encoder, latents: Floats) -> PatchModel:
        """Fit the label bases to the latents of `encode`. Those of EM had seen the labels."""

        def refit_patch(index: int, slab: Slab) -> Array:
            patch, rank = self.patches[index], encoder.ranks[index]
            basis = np.zeros_like(patch.bases.labels)
            if len(patch.classes.labels) > 1:
                counts = self._counts(index, slab, patch.classes._replace(tissue=patch.classes.tissue[:0]))
                basis = regress_basis(
                    latents[index, :, :rank],
                    counts.labels,
                    self._weights(counts.labels.jacobians).labels,
                    precision=self.hyper.decoder_precision,
                    steps=_REFIT_STEPS if rank else 0,
                    momentum=0.8,
                )
            return quantise(basis, BASIS_STEP)

        classes = [patch.classes.labels for patch in self.patches]
        return PatchModel(encoder, Bases.pack(classes, self._visit(refit_patch)))

    def _new_patch(self, index: int, slab: Slab) -> Patch:
        classes = choose_classes(self.layout, index, slab, self.data.weights, self.data.unshifted)
        data = self._counts(index, slab, classes)
        rank = self.hyper.components if max(map(len, classes)) > 1 else 0
        latents = principal_components(data, self._weights(np.ones_like(self.data.weights)), rank, index)
        regress = partial(regress_basis, latents, precision=BASIS_PRECISION, steps=6, momentum=0.6)
        bases = Pair(*map(regress, data, self._weights(data.tissue.jacobians)))
        return Patch(classes, bases, latents, np.zeros((latents.shape[1],) * 2))

    def _update(self, index: int, slab: Slab) -> None:
        patch = self.patches[index]
        if patch.latents.size:
            neighbours, coupling, precision = self._crf(index)
            prior = LatentPrior(means=neighbours @ coupling, precision=precision)
            data = self._counts(index, slab, patch.classes)
            for _ in range(_EM_ITERATIONS):
                em_iteration(patch, data, self.data.weights, self._weights(data.tissue.jacobians), prior)

    def _crf(self, index: int) -> tuple[Floats, Floats, Array]:
        """Return y, the latents of a patch's neighbours, and the coupling and precision fitted to them."""
        own, weights = self.patches[index], self.data.weights
        others = [other for other in self.layout.neighbours[index].tolist() if other >= 0]
        partners = np.arange(len(own.latents)) ^ 1
        parts = [own.latents[partners] if other == index else self.patches[other].latents for other in others]
        joint, rank = np.hstack([own.latents, *parts]), len(own.covariance)
        scatter = second_moment(joint, [self.patches[n].covariance for n in (index, *others)], weights)
        dof, scale = self.hyper.wishart_dof, self.hyper.wishart_scale
        return joint[:, rank:], *conditional_prior(scatter, rank, float(weights.sum()), dof, scale)

    def _visit(self, work: Callable[[int, Slab], Result], by_colour: bool = False) -> list[Result]:
        results: list[Result] = []
        with thread_pool() as pool:
            for group in self.layout.groups(by_colour):
                slab = self._slab(group)
                results += pool.map(work, group.tolist(), [slab] * len(group))
        return results

    def _slab(self, group: Array) -> Slab:
        return self.data.slab(int(self.layout.corners[group[0], 0]), self.layout.size)

    def _counts(self, index: int, slab: Slab, classes: Pair[Array]) -> Pair[Counts]:
        corner, size = self.layout.corners[index], self.layout.size
        fractions, jacobians = gather_tissue(slab.tissue, slab.samples, corner, size, classes.tissue)
        one_hot = gather_labels(slab.labels, slab.samples, corner, size)[:, None] == classes.labels[:, None]
        one_hot = one_hot.reshape(len(fractions), -1).astype(np.float32)
        return Pair(tissue=Counts(fractions, size**3, jacobians), labels=Counts(one_hot, size**3, jacobians))

    def _weights(self, jacobians: Floats) -> Pair[Floats]:
        weights = self.data.weights * jacobians
        return Pair(tissue=weights, labels=weights * self.data.labelled)
