"""The categorical likelihood of a patch, given its latents (Section 2.1).

A basis is (K + 1, M * I): a row of W for each latent, and the mean mu as the last row (Eqs. 2 and 3).
Logits are kept for all M classes, and sum to zero over them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.compiled.decorators import inline, serial
from bids_fil.compiled.vector import fast_exp
from bids_fil.image.grid import Floats


@dataclass(frozen=True, eq=False)
class Counts:
    """F, a patch's categorical data (Eq. 1). A voxel's counts sum to one, less what is missing."""

    values: Floats  # (N, M * I)
    voxels: int  # I
    jacobians: Floats  # (N,): the weight of each sample's likelihood (Section 2.2.4)


def with_mean(latents: Floats) -> Floats:
    """Return the (N, K + 1) design: Z (Eq. 4), and the column of ones that multiplies a basis's mean."""
    design = np.ones((len(latents), latents.shape[1] + 1), np.float32)
    design[:, :-1] = latents
    return design


@inline
def write_logits(basis: Floats, latents: Floats, logits: Floats) -> None:
    """Write eta = W z + mu for one sample (Eq. 13). latents: (K,). logits: (M * I,)."""
    rank = len(basis) - 1
    for d in range(len(logits)):
        logits[d] = basis[rank, d]
    for k in range(rank):
        row, weight = basis[k], latents[k]
        for d in range(len(logits)):
            logits[d] += weight * row[d]


@inline
def softmax(logits: Floats, voxels: int, scratch: Floats) -> None:
    """Turn one sample's (M * I,) logits into rho, in place (Eqs. 12 and 17). scratch: (2, I)."""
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
    """Turn one sample's (M * I,) logits into f - rho, in place.

    That is the gradient of the log-likelihood (Eqs. 10, 11, 14 and 15), whose value no update needs.
    rho is scaled by the voxel's total count, so that missing data have no gradient.
    """
    softmax(logits, voxels, scratch)
    total = scratch[1]
    for v in range(voxels):
        total[v] = 0
    for m in range(len(logits) // voxels):
        observed = counts[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            total[v] += observed[v]
    for m in range(len(logits) // voxels):
        row, observed = logits[m * voxels : (m + 1) * voxels], counts[m * voxels : (m + 1) * voxels]
        for v in range(voxels):
            row[v] = observed[v] - total[v] * row[v]


@serial
def residuals(design: Floats, basis: Floats, counts: Floats, voxels: int) -> Floats:
    """Return f - rho for all samples, as (N, M * I)."""
    out = np.dot(design, basis)
    scratch = np.empty((2, voxels), np.float32)
    for n in range(len(out)):
        to_residual(out[n], counts[n], voxels, scratch)
    return out
