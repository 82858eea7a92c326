"""Train the patch model's encoder: red-black sweeps of EM over all patches (Section 2.2.4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_fil.fil.axes import pack_encoder, prune
from bids_fil.fil.crf import LatentPrior, conditional_prior, second_moment
from bids_fil.fil.data import TrainingData, counts_in, visit, weights_of
from bids_fil.fil.em import BASIS_PRECISION, Pair, Patch, em_iteration
from bids_fil.fil.initialise import choose_classes, principal_components, regress_basis
from bids_fil.fil.layout import Layout, Slab
from bids_fil.fil.patches import Encoder
from bids_fil.image.grid import Array, Floats

_EM_ITERATIONS = 2  # each time that a patch is visited


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    components: int  # K
    wishart_dof: float | None  # nu0
    wishart_scale: float  # v0


class Trainer:
    """Holds all patches while they learn."""

    def __init__(self, layout: Layout, data: TrainingData, hyper: Hyperparameters) -> None:
        self.layout, self.data, self.hyper = layout, data, hyper
        self.patches: list[Patch] = []

    def train(self, iterations: int, progress: Callable[[float], None]) -> Encoder:
        """Seek the bases of Eq. 5, with the latents integrated out (Eq. 6)."""
        stages = iterations + 1
        progress(0)
        self.patches = visit(self.layout, self.data, self._new_patch)
        for iteration in range(1, iterations + 1):
            progress(iteration / stages)
            visit(self.layout, self.data, self._update, by_colour=True)
            if iteration % 2 == 0 or iteration == iterations:
                self.prune()
        return self.encoder()

    def prune(self) -> None:
        for patch in self.patches:
            prune(patch, self.data.weights)

    def encoder(self) -> Encoder:
        return pack_encoder(self.layout, self.patches, lambda index: self._crf(index)[1:])

    def _new_patch(self, index: int, slab: Slab) -> Patch:
        classes = choose_classes(self.layout, index, slab, self.data.weights, self.data.unshifted)
        data = counts_in(self.layout, index, slab, classes)
        rank = self.hyper.components if max(map(len, classes)) > 1 else 0
        latents = principal_components(
            data, weights_of(self.data, np.ones_like(self.data.weights)), rank, index
        )
        regress = partial(regress_basis, latents, precision=BASIS_PRECISION, steps=6, momentum=0.6)
        bases = Pair(*map(regress, data, weights_of(self.data, data.tissue.jacobians)))
        return Patch(classes, bases, latents, np.zeros((latents.shape[1],) * 2))

    def _update(self, index: int, slab: Slab) -> None:
        patch = self.patches[index]
        if patch.latents.size:
            neighbours, coupling, precision = self._crf(index)
            prior = LatentPrior(means=neighbours @ coupling, precision=precision)
            data = counts_in(self.layout, index, slab, patch.classes)
            for _ in range(_EM_ITERATIONS):
                em_iteration(
                    patch, data, self.data.weights, weights_of(self.data, data.tissue.jacobians), prior
                )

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
