"""Smooth random fields, quickly: pieces of a few large ones."""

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


def noise(rng: np.random.Generator, sigma: float, size: int) -> Floats:
    """Return a cube of Gaussian noise with unit variance, smoothed by ``sigma`` voxels."""
    x, y, z = rng.integers(_BANK - size, size=3)
    return _bank(sigma)[x : x + size, y : y + size, z : z + size]
