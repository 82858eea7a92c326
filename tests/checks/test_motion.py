"""Ghosts of a known strength, in a ball of white matter under a folded cortex."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_fil.checks.motion import ghost_amplitude

AXES = np.arange(3)
RADIUS = np.linalg.norm(np.indices((88, 88, 88)).T - 43.5, axis=-1).T
WHITE = RADIUS < 19


def blobs(seed, sigma):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=RADIUS.shape), sigma)
    return field / field.std()


HEAD = np.where(RADIUS < 22, 1, np.where(blobs(0, 2) > 0, 0.7, 0.1) * (RADIUS < 42))


def amplitude(image, seed=0):
    noisy = image + np.random.default_rng(seed).normal(0, 0.02, image.shape)
    return ghost_amplitude(np.ascontiguousarray(noisy, np.float32), WHITE, AXES)


def ghost(axis, strength, lag=12):
    return strength * (np.roll(HEAD, lag, axis) + np.roll(HEAD, -lag, axis))


@pytest.mark.parametrize(("axis", "strength", "lag"), [(0, 0.1, 12), (1, 0.2, 15), (2, -0.3, 10)])
def test_the_amplitude_is_near_that_of_the_ghost(axis, strength, lag):
    added = ghost(axis, strength, lag)
    expected = (gaussian_filter(added, 1) - gaussian_filter(added, 3))[WHITE].std()
    assert amplitude(HEAD + added, axis) == pytest.approx(expected, rel=0.35)


@pytest.mark.parametrize("seed", [1, 2])
def test_noise_and_lesions_that_make_more_texture_than_a_ghost_do_not_pass_for_one(seed):
    noise = np.random.default_rng(seed).normal(0, 0.15, HEAD.shape)
    lesions = -0.1 * gaussian_filter((blobs(seed, 1.5) > 1.2).astype(float), 0.7)
    assert max(amplitude(HEAD + noise), amplitude(HEAD + lesions)) < 0.4 * amplitude(HEAD + ghost(1, 0.15))


def test_mirroring_and_turning_the_head_change_little():
    moved = HEAD + ghost(1, 0.2)
    assert amplitude(moved[::-1].transpose(1, 2, 0)) == pytest.approx(amplitude(moved), rel=0.05)
