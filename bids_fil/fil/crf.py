"""The conditional random field: a patch's prior, given the latents of its six neighbours (Section 2.2.3)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bids_fil.compiled.decorators import serial
from bids_fil.fil.layout import NEIGHBOURS
from bids_fil.fil.patches import COUPLING_STEP, PackedCrf
from bids_fil.image.grid import Array, Floats


class LatentPrior(NamedTuple):
    """z ~ N(z0, P0^-1), for each sample (Eqs. 8, 9 and 43)."""

    means: Floats  # z0, (N, K)
    precision: Array  # P0, (K, K)


def second_moment(latents: Floats, covariances: Sequence[Array], weights: Floats) -> Array:
    """Return the weighted sum of E[xx'] over the samples (Eq. 27, `eqn:Ezz`), as Eq. 38 needs it.

    latents: (N, D), where x is a patch's z and then its neighbours' y. covariances: the summed V of each
    of those patches. weights: (N,).
    """
    scatter, end = ((latents.T * weights) @ latents).astype(np.float64), 0
    for covariance in covariances:
        start, end = end, end + len(covariance)
        scatter[start:end, start:end] += covariance
    return scatter


def conditional_prior(
    scatter: Array, rank: int, count: float, dof: float | None, scale: float
) -> tuple[Floats, Array]:
    """Return the (D - K, K) coupling that takes y to z0 (Eq. 45, `eqn:z0`), and P0 (Eq. 44, `eqn:P0`).

    scatter: (D, D), from `second_moment`, of ``count`` subjects. z and y are jointly Gaussian (Eq. 34).
    Their precision has a Wishart prior (Eq. 35) that expects a variance of ``scale``; without ``dof`` it
    is the weakest proper one. Its posterior is a Wishart too (Eqs. 36 and 37).
    """
    dof = len(scatter) - 0.9 if dof is None else dof
    # Psi^-1 = scatter + Psi0^-1 (Eq. 38), in the blocks of Eq. 41
    joint = scatter + np.eye(len(scatter)) * (dof * scale)
    zz, yz, yy = joint[:rank, :rank], joint[rank:, :rank], joint[rank:, rank:]
    # z0 = -Psi_zz^-1 Psi_zy y (Eqs. 42 and 45), which is the regression of z on y
    coupling = lapack.dposv(yy, yz)[1] if len(yz) else yz
    # P0 = nu Psi_zz, with nu = N + nu0 (Eqs. 39, 40 and 44)
    return coupling.astype(np.float32), (count + dof) * np.linalg.inv(zz - yz.T @ coupling)


@serial
def prior_means(crf: PackedCrf, patch: int, latents: Floats) -> Floats:
    """Return a patch's (N, K) z0 (Eq. 45) by a stored coupling, from the (patches, N, width) latents."""
    neighbours, ranks, coupling, coupling_starts = crf
    rank, row = np.int64(ranks[patch]), coupling_starts[patch]
    means, weights = np.zeros((latents.shape[1], rank), np.float32), np.empty(rank, np.float32)
    for side in range(NEIGHBOURS):
        other = neighbours[patch, side]
        for j in range(ranks[other] if other >= 0 else 0):
            for k in range(rank):
                weights[k] = np.float32(coupling[row + k]) * np.float32(COUPLING_STEP)
            for n in range(len(means)):
                value = latents[other, n ^ 1 if other == patch else n, j]
                for k in range(rank):
                    means[n, k] += value * weights[k]
            row += rank
    return means
