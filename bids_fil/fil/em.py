"""Variational EM within one patch (Sections 2.2.1 and 2.2.2).

It seeks the bases of Eq. 5 by raising the lower bound of Eqs. 19 to 21, which is never evaluated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bids_fil.compiled.decorators import Number, serial
from bids_fil.fil.bound import CURVATURE, Covariances, latent_covariances
from bids_fil.fil.crf import LatentPrior
from bids_fil.fil.likelihood import Counts, residuals, with_mean
from bids_fil.image.grid import Array, Floats

Part = TypeVar("Part")

BASIS_PRECISION = 2.0  # of the prior on W (Eq. 7), in units of A
MEAN_PRECISION = 0.01  # the paper's mean has no prior; this one keeps it finite where a class never occurs
STEPS = 2  # in each E-step and each M-step; each moves the point where Böhning's bound touches


class Pair(NamedTuple, Generic[Part]):
    """Something that the model has twice: the paper's superscripts (1) and (2)."""

    tissue: Part
    labels: Part


@dataclass
class Patch:
    """A patch during training: its point estimates, and q(Z) (Eq. 22)."""

    classes: Pair[Array]  # those that it models
    bases: Pair[Floats]
    latents: Floats  # (N, K): the posterior means, E[z] (Eq. 26)
    covariance: Array  # (K, K): V, summed over the samples by their weights


def em_iteration(
    patch: Patch, data: Pair[Counts], sample_weights: Floats, data_weights: Pair[Floats], prior: LatentPrior
) -> None:
    """Update a patch in place, by an E-step and then an M-step for each basis. Weights are (N,)."""
    patch.latents, covariances = e_step(patch.latents, patch.bases, data, prior, STEPS)
    patch.covariance = covariances.summed(sample_weights)
    design = with_mean(patch.latents)

    def updated(basis: Floats, counts: Counts, weights: Floats) -> Floats:
        penalty = basis_penalty(covariances.summed(weights), BASIS_PRECISION)
        return m_step(basis, design, counts, weights, penalty, steps=STEPS)

    patch.bases = Pair(*map(updated, patch.bases, data, data_weights))


def e_step(
    latents: Floats, bases: Pair[Floats], data: Pair[Counts], prior: LatentPrior, steps: int
) -> tuple[Floats, Covariances]:
    """Return the (N, K) means and the covariances that raise the bound of Eq. 23 (Eq. 25, `eqn:hatZ`)."""
    covariances = latent_covariances(prior.precision, bases, data.tissue.jacobians)
    jacobians = data.tissue.jacobians[:, None]
    axes, precision = covariances.axes.astype(np.float32), prior.precision.astype(np.float32)
    for _ in range(steps):
        # Eq. 25, less the old z on both sides: z += V (P0 (z0 - z) + J sum_i W_i' (f_i - rho_i))
        design, gradient = with_mean(latents), (prior.means - latents) @ precision
        for basis, counts in zip(bases, data, strict=True):
            gradient += jacobians * (residuals(design, basis, counts.values, counts.voxels) @ basis[:-1].T)
        latents = latents + (gradient @ axes * covariances.variances) @ axes.T
    return latents, covariances


def m_step(
    basis: Floats,
    design: Floats,
    counts: Counts,
    weights: Floats,
    penalty: Array,
    *,
    steps: int,
    momentum: float = 0,
) -> Floats:
    """Return a better basis: its mean (Eqs. 28 and 29) and its W (Eqs. 30 to 33), updated jointly.

    design: (N, K + 1). weights: (N,). penalty: from `basis_penalty`. Without momentum each step maximises
    the bound. With it, the bound may fall, but the optimum comes several times sooner.
    """
    weighted = design * weights[:, None]
    # Eq. 32 is H = (sum_n w_n z_n z_n' + penalty) (x) A, of which only the small factor is inverted.
    inverse = np.linalg.inv(weighted.T @ design + penalty)
    # Eq. 33, less the old W on both sides: W += H^-1 (sum_n w_n z_n (x) (f_n - rho_n) - penalty (x) A W)
    gain = (inverse @ weighted.T / CURVATURE).astype(np.float32)
    shrink = (inverse @ penalty).astype(np.float32)
    return _ascend(basis, design, counts.values, counts.voxels, gain, shrink, steps, np.float32(momentum))


def basis_penalty(covariance: Array, precision: float) -> Array:
    """Return the (K + 1, K + 1) terms of Eq. 32 that hold no means: the summed V, and the prior of Eq. 7."""
    penalty = np.diag([*[precision] * len(covariance), MEAN_PRECISION])
    penalty[:-1, :-1] += covariance
    return penalty


@serial
def _ascend(
    basis: Floats,
    design: Floats,
    counts: Floats,
    voxels: int,
    gain: Floats,
    shrink: Floats,
    steps: int,
    momentum: Number,
) -> Floats:
    basis, ahead = basis.copy(), basis.copy()
    for _ in range(steps):
        up, down = np.dot(gain, residuals(design, ahead, counts, voxels)), np.dot(shrink, ahead)
        for k in range(basis.shape[0]):
            for d in range(basis.shape[1]):
                new = ahead[k, d] + up[k, d] - down[k, d]
                basis[k, d], ahead[k, d] = new, new + momentum * (new - basis[k, d])
    return basis
