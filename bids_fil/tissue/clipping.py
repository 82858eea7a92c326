"""Intensities that were clipped: all that is known of them is that they are at least so bright."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bids_fil.image.grid import Array, Floats
from bids_fil.tissue.mixture import Mixture

_R2 = 1.324717957244746 ** -np.arange(1.0, 3)  # powers of the root of x^3 = x + 1
_FARTHEST = 8.0  # standard deviations
_CHUNK = 1 << 15
FIRST_EXCESS = 0.1  # of the ceiling: how far above it a clipped value may lie, before there is a mixture


def expected_values(
    mixture: Mixture, values: Floats, clipped: Array, prior: Floats, tempering: Array
) -> Floats:
    """Replace each ``clipped`` value by its posterior mean.

    values, clipped: (n, channels), without bias. prior: (n, classes).
    """
    out = values.copy()
    for start in range(0, len(values), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chances, z, log_tail = _posterior(mixture, values[rows], clipped[rows], prior[rows], tempering)
        # The mean of a Gaussian above z is mu + sigma pdf(z) / tail(z).
        hazard = np.exp(-0.5 * z**2 - log_tail) / np.sqrt(2 * np.pi)
        means = mixture.component_means + np.sqrt(mixture.component_variances) * hazard
        np.copyto(
            out[rows],
            np.fmax(np.einsum("nj,njc->nc", chances, means), values[rows]),
            "same_kind",
            clipped[rows],
        )
    return out


def drawn_values(mixture: Mixture, values: Floats, clipped: Array, prior: Floats, tempering: Array) -> Floats:
    """Replace each ``clipped`` value by a draw from its posterior, at evenly spread quantiles.

    That is a step of stochastic EM. Means in their place would shrink the variances.
    """
    out = values.copy()
    for start in range(0, len(values), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chances, _, log_tail = _posterior(mixture, values[rows], clipped[rows], prior[rows], tempering)
        which, within = spread_quantiles(len(chances)).T
        component = (chances.cumsum(axis=1)[:, :-1] < which[:, None]).sum(axis=1)
        z = -ndtri_exp(log_tail[np.arange(len(chances)), component] + np.log(within)[:, None])
        drawn = mixture.component_means[component] + np.sqrt(mixture.component_variances[component]) * z
        np.copyto(out[rows], np.fmax(drawn, values[rows]), "same_kind", clipped[rows])
    return out


def spread_quantiles(count: int) -> Array:
    """Return (count, 2) numbers between 0 and 1 that fill the square evenly."""
    return (np.arange(1, count + 1)[:, None] * _R2 % 1).clip(1e-6, 1 - 1e-6)


def _posterior(
    mixture: Mixture, values: Floats, clipped: Array, prior: Floats, tempering: Array
) -> tuple[Array, Array, Array]:
    """Return the (n, components) responsibilities, where a clipped value's likelihood is its Gaussian's tail.

    Also each value's z-score and log tail, as (n, components, channels).
    """
    means = mixture.component_means
    z = ((np.nan_to_num(values)[:, None] - means) / np.sqrt(mixture.component_variances)).astype(np.float32)
    z = z.clip(-_FARTHEST, _FARTHEST)
    log_tail = log_ndtr(-z)
    otherwise = mixture.expect(
        np.where(clipped, np.float32(np.nan), values), prior, np.eye(len(means)), tempering
    )
    chances = otherwise * np.exp(np.einsum("njc,nc->nj", log_tail, clipped * tempering))
    return chances / (chances.sum(axis=1, keepdims=True) + 1e-300), z, log_tail
