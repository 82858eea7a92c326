import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_fil.tissue import mixture as module
from bids_fil.tissue.classes import BRAIN, T
from bids_fil.tissue.mixture import FRACTIONS, Mixture
from bids_fil.tissue.posterior import OUTLIER, moments
from tests.phantom import T1W, T2W

COUNT, NOISE = 12_001, 0.02
TEMPERING = np.ones(2)
MEANS = np.column_stack([T1W, T2W])


@pytest.fixture(scope="module")
def voxels():
    """Return classes, values of which a third lack the second channel, and a prior that is often wrong."""
    rng = np.random.default_rng(0)
    expected = rng.integers(len(T), size=COUNT)
    classes = np.where(rng.random(COUNT) < 0.1, rng.integers(len(T), size=COUNT), expected)
    values = (MEANS[classes] + NOISE * rng.standard_normal((COUNT, 2))).astype(np.float32)
    values[::3, 1] = np.nan
    return classes, values, (0.9 * np.eye(len(T))[expected] + 0.1 / len(T)).astype(np.float32)


def fitted(values, prior, tie=0.0, steps=20):
    mixture = Mixture.start(values, prior)
    for _ in range(steps):
        mixture = mixture.update(values, prior, TEMPERING[: values.shape[1]], tie)
    return mixture


@pytest.fixture(scope="module")
def mixture(voxels):
    return fitted(*voxels[1:])


def responsibilities(mixture, values, prior, tempering=TEMPERING):
    return mixture.expect(values, prior, np.eye(len(FRACTIONS)), tempering)


def test_the_posterior_is_bayes_rule_over_the_channels_that_are_present(mixture, voxels):
    values, prior, tempering = voxels[1][:600].copy(), voxels[2][:600], np.array([1, 0.4])
    values[::5, 0] = np.nan
    # Without any intensity, the posterior is the components' prior.
    before = responsibilities(mixture, np.full_like(values, np.nan), prior)
    logs = stats.norm.logpdf(values[:, None], mixture.component_means, np.sqrt(mixture.component_variances))
    logs = np.nansum(tempering * logs, axis=-1)
    joint = before * (np.exp(logs - logs.max(axis=1, keepdims=True)) + OUTLIER)
    expected = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(responsibilities(mixture, values, prior, tempering), expected, atol=1e-4)
    assert_allclose(mixture.expect(values, prior, FRACTIONS, tempering), expected @ FRACTIONS, atol=1e-4)


def test_a_certain_prior_overrules_any_intensity(mixture):
    prior = np.eye(len(T), dtype=np.float32)
    for value in -0.5, 0.6, 3, np.nan:
        assert_allclose(
            mixture.expect(np.full((len(T), 2), value, np.float32), prior, FRACTIONS, TEMPERING),
            prior,
            atol=1e-5,
        )


def test_moments_sum_the_responsibilities_where_a_channel_is_present(mixture, voxels):
    _, values, prior = voxels
    sums = moments(values, prior, module._PRIORS, mixture._terms(TEMPERING))
    powers = [~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values) ** 2]
    expected = responsibilities(mixture, values, prior).T.astype(float) @ powers
    assert_allclose(sums, expected, rtol=1e-4, atol=1e-4)


def test_known_means_and_noise_are_recovered_despite_missing_data(mixture):
    assert_allclose(mixture.means[list(BRAIN)], MEANS[list(BRAIN)], atol=0.01)
    assert_allclose(np.sqrt(mixture.variances[T.WHITE]), NOISE, rtol=0.25)


def test_intensities_correct_the_prior(mixture, voxels):
    classes, values, prior = voxels
    misled = (classes == T.VENTRICLE) & (prior[:, T.WHITE] + prior[:, T.CORTEX] > 0.5)
    fractions = mixture.expect(values[misled], prior[misled], FRACTIONS, TEMPERING)
    assert fractions[:, [T.VENTRICLE, T.CSF]].sum(axis=1).min() > 0.9


def test_nothing_says_which_tissue_is_bright(voxels):
    _, values, prior = voxels
    straight, inverted = (fitted(v, prior, 1.0, 3) for v in (values[:, :1].copy(), 1 - values[:, :1]))
    assert_allclose(1 - inverted.means[list(BRAIN)], straight.means[list(BRAIN)], atol=2e-3)


def test_a_voxel_between_two_tissues_is_shared_between_them(mixture):
    prior = np.zeros((1, len(T)), np.float32)
    prior[0, [T.CORTEX, T.WHITE]] = 0.5
    fractions = mixture.expect((2 * MEANS[[T.CORTEX]] + MEANS[[T.WHITE]]) / 3, prior, FRACTIONS, TEMPERING)
    assert_allclose(fractions[0, [T.CORTEX, T.WHITE]], [2 / 3, 1 / 3], atol=0.1)


def test_classes_that_a_scan_lacks_leave_the_others_intact(voxels):
    classes, values, prior = voxels
    present = [T.CORTEX, T.WHITE]
    rows = np.isin(classes, present) & np.isin(prior.argmax(axis=1), present)
    mixture = fitted(values[rows], prior[rows] * np.isin(list(T), present))
    assert all(np.isfinite(part).all() for part in vars(mixture).values())
    assert_allclose(mixture.means[present], MEANS[present], atol=0.01)
