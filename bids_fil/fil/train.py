"""Train the patch model: red-black sweeps of EM, pruning, and the refit of the label decoder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg import block_diag

from bids_fil.compiled.decorators import thread_pool
from bids_fil.fil import bound
from bids_fil.fil.bound import Counts
from bids_fil.fil.crf import conditional_prior
from bids_fil.fil.encode import SWEEPS, update_latents
from bids_fil.fil.layout import UNLABELLED, Layout, Slab, gather_labels, gather_tissue
from bids_fil.fil.patches import BASIS_STEP, COUPLING_STEP, Bases, Encoder, PatchModel, quantise
from bids_fil.image.grid import Array, Floats

Result = TypeVar("Result")

_BASIS_PRECISION = 2.0
_ROUNDS = 2  # of EM, each time a patch is visited
_STEPS = 2  # of the bound, in each E-step and each M-step
_RARE_TISSUE = 0.003  # of a patch
_RARE_LABEL = 0.002  # of a patch; counts only for a label that no scan has there unless it is shifted
_PRUNE_BELOW = 0.15  # of a latent's variance that the data explain
_REFIT_STEPS = 25


class TrainingData(Protocol):
    weights: Floats  # of the samples; those of one scan, or of its mirror image, sum to one
    labelled: Array  # bool, of the samples
    unshifted: Array  # bool, of the samples

    def slab(self, start: int, size: int) -> Slab:
        """Return what the patches that begin at plane ``start`` need."""


@dataclass(frozen=True)
class Hyperparameters:
    components: int
    wishart_dof: float | None
    wishart_scale: float
    decoder_precision: float


@dataclass
class Patch:
    tissues: Array  # the classes that it models
    labels: Array
    bases: list[Floats]  # of tissue and of labels
    latents: Floats  # (samples, rank)
    covariance: Array  # of the latents, summed over the samples by their weights


class Trainer:
    """Holds all patches while they learn."""

    def __init__(self, layout: Layout, data: TrainingData, hyper: Hyperparameters) -> None:
        self.layout, self.data, self.hyper = layout, data, hyper
        self.patches: list[Patch] = []

    def train(self, iterations: int, progress: Callable[[float], None]) -> PatchModel:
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
        """Turn each patch's latents to their principal axes, and drop those that the data hardly move."""
        for patch in self.patches:
            if not patch.latents.size:
                continue
            explained = (patch.latents.T * self.data.weights) @ patch.latents
            root = np.linalg.inv(np.linalg.cholesky((explained + patch.covariance) / self.data.weights.sum()))
            shares, axes = np.linalg.eigh(root @ explained @ root.T / self.data.weights.sum())
            _turn(patch, root.T @ axes, shares > _PRUNE_BELOW)

    def encoder(self) -> Encoder:
        """Pack what encoding needs, and turn the patches to the axes that `Encoder` describes."""
        couplings, turns = [], []
        for index, patch in enumerate(self.patches):
            coupling, turn = np.zeros((0, 0), np.float32), np.zeros((0, 0))
            if patch.latents.size:
                _, coupling, precision = self._prior(index)
                turn = np.linalg.inv(bound.diagonalise(precision, patch.bases[:1])[0]).T
            couplings.append(coupling)
            turns.append(turn)
        backs, packed = [np.linalg.inv(turn) for turn in turns], []
        for patch, coupling, turn, others in zip(
            self.patches, couplings, turns, self.layout.neighbours, strict=True
        ):
            if patch.latents.size:
                back = block_diag(*(backs[other] for other in others[others >= 0]), np.zeros((0, 0)))
                packed.append(quantise(back @ coupling @ turn, COUPLING_STEP))
                _turn(patch, turn, np.ones(len(turn), bool))
        tissue = Bases.pack(
            [p.tissues for p in self.patches], [quantise(p.bases[0], BASIS_STEP) for p in self.patches]
        )
        ranks = np.array([len(turn) for turn in turns], np.uint8)
        return Encoder(self.layout, ranks, tissue, np.concatenate([np.zeros(0, np.int8), *packed]))

    def encode(self, encoder: Encoder) -> Floats:
        """Encode every sample from its tissue alone, exactly as a new scan would be."""
        latents = encoder.zero_latents(len(self.data.weights))
        for group in self.layout.groups(by_colour=True) * SWEEPS:
            update_latents(encoder, self._slab(group), group, latents)
        return latents

    def refit(self, encoder: Encoder, latents: Floats) -> PatchModel:
        """Fit the label bases to the latents of `encode`. Joint training's had seen the labels."""

        def refit_patch(index: int, slab: Slab) -> Array:
            patch, rank = self.patches[index], encoder.ranks[index]
            counts = self._counts(index, slab, patch.tissues[:0], patch.labels)[1]
            weights = self._weights(counts.jacobians)[1]
            basis = np.zeros_like(patch.bases[1])
            if len(patch.labels) > 1:
                basis[-1] = bound.mean_logits(counts, weights)
                design = bound.with_mean(latents[index, :, :rank])
                penalty = bound.basis_penalty(np.zeros((rank, rank)), self.hyper.decoder_precision)
                basis = bound.m_step(
                    basis, design, counts, weights, penalty, _REFIT_STEPS if rank else 0, 0.8
                )
            return quantise(basis, BASIS_STEP)

        return PatchModel(
            encoder, Bases.pack([patch.labels for patch in self.patches], self._visit(refit_patch))
        )

    def _visit(self, work: Callable[[int, Slab], Result], by_colour: bool = False) -> list[Result]:
        results: list[Result] = []
        with thread_pool() as pool:
            for group in self.layout.groups(by_colour):
                slab = self._slab(group)
                results += pool.map(work, group.tolist(), [slab] * len(group))
        return results

    def _slab(self, group: Array) -> Slab:
        return self.data.slab(int(self.layout.corners[group[0], 0]), self.layout.size)

    def _counts(self, index: int, slab: Slab, tissues: Array, labels: Array) -> list[Counts]:
        corner, size = self.layout.corners[index], self.layout.size
        fractions, jacobians = gather_tissue(slab.tissue, slab.samples, corner, size, tissues)
        one_hot = gather_labels(slab.labels, slab.samples, corner, size)[:, None] == labels[:, None]
        one_hot = one_hot.reshape(len(fractions), -1).astype(np.float32)
        return [Counts(fractions, size**3, jacobians), Counts(one_hot, size**3, jacobians)]

    def _weights(self, jacobians: Floats) -> list[Floats]:
        weights = self.data.weights * jacobians
        return [weights, weights * self.data.labelled]

    def _new_patch(self, index: int, slab: Slab) -> Patch:
        corner, size, weights = self.layout.corners[index], self.layout.size, self.data.weights
        every = np.arange(slab.tissue.shape[-1] - 1, dtype=np.uint16)
        mass = weights @ gather_tissue(slab.tissue, slab.samples, corner, size, every)[0]
        mass = mass.reshape(len(every), -1).sum(axis=1)
        tissues = every[mass >= _RARE_TISSUE * mass.sum()]
        seen = gather_labels(slab.labels, slab.samples, corner, size)
        known = seen != UNLABELLED
        shares = np.bincount(seen[known], np.broadcast_to(weights[:, None], seen.shape)[known], 1)
        unshifted = seen[known & self.data.unshifted[:, None]]
        labels = np.union1d(np.flatnonzero(shares >= _RARE_LABEL * shares.sum()), unshifted).astype(np.uint16)

        data = self._counts(index, slab, tissues, labels)
        rank = self.hyper.components if max(len(tissues), len(labels)) > 1 else 0
        latents = _principal_components(data, self._weights(np.ones_like(weights)), rank, index)
        covariance = np.zeros((latents.shape[1],) * 2)
        bases = []
        for counts, weight in zip(data, self._weights(data[0].jacobians), strict=True):
            basis = np.zeros((latents.shape[1] + 1, counts.values.shape[1]), np.float32)
            basis[-1] = bound.mean_logits(counts, weight)
            penalty = bound.basis_penalty(covariance, _BASIS_PRECISION)
            bases.append(bound.m_step(basis, bound.with_mean(latents), counts, weight, penalty, 6, 0.6))
        return Patch(tissues, labels, bases, latents, covariance)

    def _prior(self, index: int) -> tuple[Floats, Floats, Array]:
        """Return the samples' prior means, the coupling that gave them, and the prior precision."""
        own = self.patches[index]
        others = [other for other in self.layout.neighbours[index].tolist() if other >= 0]
        partners = np.arange(len(own.latents)) ^ 1
        parts = [own.latents[partners] if other == index else self.patches[other].latents for other in others]
        joint = np.hstack([own.latents, *parts])
        scatter = ((joint.T * self.data.weights) @ joint).astype(np.float64)
        end = 0
        for other in [index, *others]:
            covariance = self.patches[other].covariance
            start, end = end, end + len(covariance)
            scatter[start:end, start:end] += covariance
        rank, count = len(own.covariance), float(self.data.weights.sum())
        coupling, precision = conditional_prior(
            scatter, rank, count, self.hyper.wishart_dof, self.hyper.wishart_scale
        )
        return joint[:, rank:] @ coupling, coupling, precision

    def _update(self, index: int, slab: Slab) -> None:
        patch = self.patches[index]
        if patch.latents.size:
            means, _, precision = self._prior(index)
            data = self._counts(index, slab, patch.tissues, patch.labels)
            for _ in range(_ROUNDS):
                em_round(patch, data, self.data.weights, self._weights(data[0].jacobians), means, precision)


def em_round(
    patch: Patch,
    data: Sequence[Counts],
    samples: Floats,
    weights: Sequence[Floats],
    means: Floats,
    precision: Array,
) -> None:
    """One E-step and one M-step. ``weights`` are those of the ``samples`` in each kind of data."""
    patch.latents, axes, spread = bound.e_step(patch.latents, patch.bases, data, means, precision, _STEPS)
    patch.covariance = (axes * (samples @ spread)) @ axes.T
    design = bound.with_mean(patch.latents)
    for kind, (counts, weight) in enumerate(zip(data, weights, strict=True)):
        penalty = bound.basis_penalty((axes * (weight @ spread)) @ axes.T, _BASIS_PRECISION)
        patch.bases[kind] = bound.m_step(patch.bases[kind], design, counts, weight, penalty, _STEPS)


def _principal_components(data: Sequence[Counts], weights: Sequence[Floats], rank: int, seed: int) -> Floats:
    """Return linear principal components with unit variance, as a start for the latents."""
    parts = [
        (c.values - w @ c.values / w.sum()) * (w > 0)[:, None] for c, w in zip(data, weights, strict=True)
    ]
    centred, share = np.hstack(parts), weights[0] / weights[0].sum()
    scores = np.random.default_rng(seed).standard_normal((len(centred), rank), np.float32)
    for _ in range(3 if rank else 0):
        scores = centred @ (centred.T @ (scores * share[:, None]))
        variances, axes = np.linalg.eigh((scores.T.astype(np.float64) * share) @ scores)
        kept = variances > max(1e-9 * variances[-1], 1e-6)
        scores = (scores @ (axes[:, kept] / np.sqrt(variances[kept]))).astype(np.float32)
        if not kept.any():
            break
    return scores


def _turn(patch: Patch, matrix: Array, kept: Array) -> None:
    """Multiply the latents by a matrix without changing the logits, then keep some of them."""
    forward, back = matrix[:, kept], np.linalg.inv(matrix)[kept]
    patch.latents = (patch.latents @ forward).astype(np.float32)
    patch.covariance = forward.T @ patch.covariance @ forward
    patch.bases = [np.vstack([back @ basis[:-1], basis[-1:]]).astype(np.float32) for basis in patch.bases]
