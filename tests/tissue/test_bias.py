import numpy as np
from numpy.testing import assert_allclose

from bids_fil.image.resample import sample
from bids_fil.tissue.bias import SPACING, BiasModel
from tests.numerics import centred, points_around, pose

GRID = centred((150, 180, 140)).moved(pose((10, 0, 20)))
POINTS = points_around(GRID, 30_000, -10)
X, Y, Z = POINTS.T


def correction(values, weights=1.0, steps=6):
    """Return the fitted log gain at each point, for a tissue whose true intensity is one."""
    model, weights = BiasModel(GRID.with_spacing(SPACING), POINTS), np.ones(len(POINTS)) * weights
    log_gain = model.flat()
    for _ in range(steps):
        log_gain = model.update(log_gain, weights * (1 - values * np.exp(sample(log_gain, POINTS))), weights)
    return sample(log_gain, POINTS)


def test_a_known_field_is_recovered_from_noisy_samples():
    truth = 0.003 * X + 0.15 * np.cos(Y / 50) - 0.2 * (Z / 70) ** 2
    values = np.exp(truth) * np.random.default_rng(0).normal(1, 0.05, len(POINTS))
    assert np.sqrt(np.mean((correction(values) + truth) ** 2)) < 0.12 * truth.std()


def test_detail_as_fine_as_anatomy_is_left_in_the_image():
    detail = 0.2 * np.sin(2 * np.pi * X / 35)
    assert correction(1 + detail).std() < 0.25 * detail.std()


def test_samples_without_weight_have_no_say_and_the_unit_of_weight_none():
    values = np.where(X > 0, 3, 1.1)
    for unit in 1e-3, 1e3:
        assert_allclose(correction(values, unit * (X <= 0)), -np.log(1.1), atol=0.005)


def test_a_channel_without_data_gets_no_correction():
    assert_allclose(correction(np.full(len(POINTS), 2.0), 0.0, steps=1), 0)
