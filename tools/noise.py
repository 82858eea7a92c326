"""Smooth random fields, quickly: pieces of a few periodic ones."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

from bids_fil.image.grid import Floats

_BANK = 128


@cache
def _bank(sigma: float) -> Floats:
    white = np.random.default_rng(round(10 * sigma)).standard_normal((_BANK,) * 3, np.float32)
    field = gaussian_filter(white, sigma, mode="wrap")
    return (field - field.mean()) / field.std()


def noise(rng: np.random.Generator, sigma: float, shape: Sequence[int]) -> Floats:
    """Return Gaussian noise with unit variance, smoothed by ``sigma`` voxels."""
    x, y, z = ((rng.integers(_BANK) + np.arange(length)) % _BANK for length in shape)
    return _bank(sigma)[np.ix_(x, y)].take(z, axis=2)
