"""The categorical likelihood of a patch, given its latents (Section 2.1).

A basis is (K + 1, M * I): a row of W for each latent, and the mean mu as the last row (Eqs. 2 and 3).
Logits are kept for all M classes, and sum to zero over them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_fil.compiled.decorators import inline, serial
from bids_fil.compiled.vector import WIDE, fast_exp, load_like, repeat_wide, single, store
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
    for d in range(0, len(logits) - WIDE + 1, WIDE):
        _write_logits(basis, latents, logits, d, repeat_wide(0))
    for d in range(len(logits) - len(logits) % WIDE, len(logits)):
        _write_logits(basis, latents, logits, d, single(0))


@inline
def softmax(logits: Floats, voxels: int) -> None:
    """Turn one sample's (M * I,) logits into rho, in place (Eqs. 12 and 17)."""
    for v in range(0, voxels - WIDE + 1, WIDE):
        _softmax(logits, v, voxels, repeat_wide(0))
    for v in range(voxels - voxels % WIDE, voxels):
        _softmax(logits, v, voxels, single(0))


@inline
def to_residual(logits: Floats, counts: Floats, voxels: int) -> None:
    """Turn one sample's (M * I,) logits into f - rho, in place.

    That is the gradient of the log-likelihood (Eqs. 10, 11, 14 and 15), whose value no update needs.
    rho is scaled by the voxel's total count, so that missing data have no gradient.
    """
    for v in range(0, voxels - WIDE + 1, WIDE):
        _to_residual(logits, counts, v, voxels, repeat_wide(0))
    for v in range(voxels - voxels % WIDE, voxels):
        _to_residual(logits, counts, v, voxels, single(0))


@serial
def residuals(design: Floats, basis: Floats, counts: Floats, voxels: int) -> Floats:
    """Return f - rho for all samples, as (N, M * I)."""
    out = np.dot(design, basis)
    for n in range(len(out)):
        to_residual(out[n], counts[n], voxels)
    return out


# Each of these works on as many neighbouring voxels as ``zero`` has lanes.


@inline
def _write_logits(basis: Floats, latents: Floats, logits: Floats, d: int, zero: Any) -> None:
    rank, length = len(basis) - 1, len(logits)
    total = load_like(basis, rank * length + d, zero)
    for k in range(rank):
        total += load_like(basis, k * length + d, zero) * latents[k]
    store(logits, d, total)


@inline
def _to_odds(logits: Floats, v: int, voxels: int, zero: Any) -> Any:
    """Turn logits into odds against the likeliest class, and return their sum."""
    peak, total, at = load_like(logits, v, zero), zero, v + voxels
    while at < len(logits):  # a range with a step would divide
        peak, at = max(peak, load_like(logits, at, zero)), at + voxels
    while v < len(logits):
        odds = fast_exp(load_like(logits, v, zero) - peak)
        store(logits, v, odds)
        total, v = total + odds, v + voxels
    return total


@inline
def _softmax(logits: Floats, v: int, voxels: int, zero: Any) -> None:
    scale = 1 / _to_odds(logits, v, voxels, zero)
    while v < len(logits):
        store(logits, v, load_like(logits, v, zero) * scale)
        v += voxels


@inline
def _to_residual(logits: Floats, counts: Floats, v: int, voxels: int, zero: Any) -> None:
    count, at = zero, v
    while at < len(logits):
        count, at = count + load_like(counts, at, zero), at + voxels
    scale = count / _to_odds(logits, v, voxels, zero)
    while v < len(logits):
        store(logits, v, load_like(counts, v, zero) - load_like(logits, v, zero) * scale)
        v += voxels
