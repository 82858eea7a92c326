"""Böhning's quadratic bound on the log-sum-exp (Eq. 16), and the posterior covariance that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Array, Floats

# A = (I - 11'/M) / 2 (Eq. 18). On logits that sum to zero it acts as one half, so every Kronecker product
# of the paper becomes a product with this number.
CURVATURE = 0.5


class Covariances(NamedTuple):
    """Each sample's V, as ``axes @ diag(variances[n]) @ axes.T``."""

    axes: Array  # (K, K)
    variances: Floats  # (N, K)

    def summed(self, weights: Floats) -> Array:
        """Return the (K, K) sum of V over the samples, by their (N,) weights."""
        return (self.axes * (weights @ self.variances)) @ self.axes.T


def latent_covariances(prior_precision: Array, bases: Sequence[Floats], jacobians: Floats) -> Covariances:
    """Return V, the latents' posterior covariance (Eq. 24, `eqn:V`).

    prior_precision: P0, (K, K). bases: one for each kind of data. jacobians: (N,).
    """
    axes, curvature = diagonalise(prior_precision, bases)
    # V_n = (P0 + J_n sum_i W_i' A W_i)^-1 = Q diag(1 / (1 + J_n d)) Q'
    return Covariances(axes, (1 / (1 + jacobians[:, None] * curvature)).astype(np.float32))


def diagonalise(prior_precision: Array, bases: Sequence[Floats]) -> tuple[Array, Array]:
    """Return Q (K, K) and d (K,), with Q' P0 Q = I and Q' (sum_i W_i' A W_i) Q = diag(d)."""
    curvature = CURVATURE * np.sum([basis[:-1] @ basis[:-1].T for basis in bases], axis=0, dtype=np.float64)
    root = np.linalg.inv(np.linalg.cholesky(prior_precision))
    values, vectors = np.linalg.eigh(root @ curvature @ root.T)
    return root.T @ vectors[:, ::-1], np.maximum(values[::-1], 0)
