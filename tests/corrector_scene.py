"""A small scene for the correctors."""

import numpy as np
from scipy.special import softmax

from bids_fil.image.grid import Volume
from tests.numerics import centred, probabilities_from, smooth_noise
from tests.patch_models import MIRROR

GRID = centred((20, 18, 16))


def scene(seed, channels, axis=0):
    """Return uint8 tissue that shows the true labels, a guess that is a voxel off, and those labels."""
    logits = 4 * smooth_noise(GRID.shape, 3, 2, seed)
    shares, truth = softmax(logits, axis=-1), np.array([0, 1, 3])[logits.argmax(axis=-1)]
    tissue = np.rint(255 * shares @ np.eye(3, channels)).astype(np.uint8)
    probabilities = np.roll(shares, 1, axis=axis) @ np.eye(len(MIRROR))[[0, 1, 3]]
    return Volume(tissue, GRID), probabilities_from(probabilities, GRID), truth
