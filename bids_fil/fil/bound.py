"""Multinomial logistic PCA of one patch, by variational EM under Böhning's bound.

Logits are kept for all classes and sum to zero over them. On such logits Böhning's matrix
(I - 11'/M) / 2 is one half, which turns every Kronecker product of the paper into a scalar.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.compiled.vector import fast_exp
from bids_fil.image.grid import Array, Floats

CURVATURE = 0.5
MEAN_PRECISION = 0.01  # keeps the mean finite where a class never occurs


@dataclass(frozen=True, eq=False)
class Counts:
    """Categorical data of a patch. A voxel's counts sum to one, or to less where data are missing."""

    values: Floats  # (samples, classes * voxels)
    voxels: int
    jacobians: Floats  # (samples,): the weight of each sample's likelihood


@inline
def softmax(logits: Floats, voxels: int, scratch: Floats) -> None:
    """Turn one sample's logits into probabilities, in place. ``scratch`` is (2, voxels)."""
    peak, total = scratch[0], scratch[1]
    for v in range(voxels):
        peak[v], total[v] = logits[v], 0
    for m in range(1, len(logits) // voxels):
        row = logits[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            peak[v] = max(peak[v], row[v])
    for m in range(len(logits) // voxels):
        row = logits[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            row[v] = fast_exp(row[v] - peak[v])
            total[v] += row[v]
    for m in range(len(logits) // voxels):
        row = logits[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            row[v] /= total[v]


@inline
def to_residual(logits: Floats, counts: Floats, voxels: int, scratch: Floats) -> None:
    """Turn one sample's logits into the gradient of its log-likelihood by them, in place."""
    softmax(logits, voxels, scratch)
    total = scratch[1]
    for v in range(voxels):
        total[v] = 0
    for m in range(len(logits) // voxels):
        seen = counts[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            total[v] += seen[v]
    for m in range(len(logits) // voxels):
        row, seen = logits[m * voxels : (m + 1) * voxels], counts[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            row[v] = seen[v] - total[v] * row[v]


@serial
def residuals(design: Floats, basis: Floats, counts: Floats, voxels: int) -> Floats:
    out = np.dot(design, basis)
    scratch = np.empty((2, voxels), np.float32)
    for n in range(len(out)):
        to_residual(out[n], counts[n], voxels, scratch)
    return out


def with_mean(latents: Floats) -> Floats:
    """Append the column of ones that multiplies the last row of a basis, its mean."""
    design = np.ones((len(latents), latents.shape[1] + 1), np.float32)
    design[:, :-1] = latents
    return design


def diagonalise(precision: Array, bases: Sequence[Floats]) -> tuple[Array, Array]:
    """Return Q and d with Q' precision Q = I, and Q' H Q = diag(d) for the bases' curvature H.

    A sample with Jacobian w then has the posterior covariance Q diag(1 / (1 + w d)) Q'.
    """
    curvature = CURVATURE * np.sum([basis[:-1] @ basis[:-1].T for basis in bases], axis=0, dtype=np.float64)
    root = np.linalg.inv(np.linalg.cholesky(precision))
    values, vectors = np.linalg.eigh(root @ curvature @ root.T)
    return root.T @ vectors[:, ::-1], np.maximum(values[::-1], 0)


def e_step(
    latents: Floats,
    bases: Sequence[Floats],
    data: Sequence[Counts],
    prior_mean: Floats,
    precision: Array,
    steps: int,
) -> tuple[Floats, Array, Floats]:
    """Return better posterior means, and the covariances as Q and each sample's diagonal in it."""
    axes, curvature = diagonalise(precision, bases)
    jacobians = data[0].jacobians[:, None]
    spread = (1 / (1 + jacobians * curvature)).astype(np.float32)
    rotate, pull = axes.astype(np.float32), precision.astype(np.float32)
    for _ in range(steps):
        design, gradient = with_mean(latents), (prior_mean - latents) @ pull
        for basis, counts in zip(bases, data, strict=True):
            gradient += jacobians * (residuals(design, basis, counts.values, counts.voxels) @ basis[:-1].T)
        latents = latents + (gradient @ rotate * spread) @ rotate.T
    return latents, axes, spread


def m_step(
    basis: Floats,
    design: Floats,
    counts: Counts,
    weights: Floats,
    penalty: Array,
    steps: int,
    momentum: float = 0,
) -> Floats:
    """Return a better basis. ``penalty`` is its prior precision plus the latents' summed covariance.

    Without momentum each step maximises the bound. With it, the bound may fall, but the optimum
    comes several times sooner.
    """
    weighted = design * weights[:, None]
    inverse = np.linalg.inv(weighted.T @ design + penalty)
    gain, shrink = (
        (inverse @ weighted.T / CURVATURE).astype(np.float32),
        (inverse @ penalty).astype(np.float32),
    )
    return _ascend(basis, design, counts.values, counts.voxels, gain, shrink, steps, np.float32(momentum))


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


def basis_penalty(covariance: Array, precision: float) -> Array:
    """Combine the latents' summed covariance with the priors of a basis and of its mean."""
    penalty = np.diag([*[precision] * len(covariance), MEAN_PRECISION])
    penalty[:-1, :-1] += covariance
    return penalty


def mean_logits(counts: Counts, weights: Floats) -> Floats:
    """Return the logits of the classes' weighted frequencies: a vote."""
    logits = np.log((weights @ counts.values).reshape(-1, counts.voxels) + np.float32(0.03))
    return (logits - logits.mean(axis=0)).ravel()
