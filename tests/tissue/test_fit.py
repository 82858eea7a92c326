"""Observing and fitting a head at under half its size, which has a tenth of the voxels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from bids_fil.image.grid import Grid, Volume, transform_points
from bids_fil.image.resample import sample
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN, GREY, WHITE, T, view
from bids_fil.tissue.classify import classify
from bids_fil.tissue.estimate import Estimator
from bids_fil.tissue.fit import fit_tissue_model
from bids_fil.tissue.intensity import rescale
from bids_fil.tissue.mixture import FRACTIONS
from bids_fil.tissue.observation import observe
from bids_fil.tissue.template import SCALE
from tests.numerics import centred, pose, positions, trilinear
from tests.phantom import T1W, T2W, phantom_template, tissue_at

SIZE = 0.45
GRID = centred((84, 100, 96)).moved(pose(shift=(40, -20, 10)))
AFFINE = pose((8, 0, -5), (41, -19, 13))


def truth_at(points):
    return tissue_at(transform_points(np.linalg.inv(AFFINE), points) / SIZE)


CLASSES = truth_at(positions(GRID))


def scan(contrast=T1W, kept=True, gain=1.0, grid=GRID):
    classes = CLASSES if grid is GRID else truth_at(positions(grid))
    data = np.abs(contrast[classes] * gain + 0.02 * np.random.default_rng(0).standard_normal(grid.shape))
    return rescale(Volume((data * kept).astype(np.float32), grid))


@pytest.fixture(scope="module")
def template():
    return phantom_template(SIZE)


@pytest.fixture(scope="module")
def observation(template):
    return observe([scan()], AFFINE, template)


def test_voxels_near_one_millimetre_are_observed_as_they_are(observation):
    assert_allclose(observation.values[:, 0], sample(scan().volume, observation.points()), atol=1e-4)
    assert np.isin(truth_at(observation.points()), BRAIN).sum() == np.isin(CLASSES, BRAIN).sum()
    assert not observation.stripped
    assert not observation.removed.any()


def reframed(**settings):
    """The scan with other planes of air around it."""
    volume = scan(**settings).volume
    grid = Grid(tuple(n + 5 for n in volume.grid.shape), volume.grid.affine @ pose(shift=(-3, -1, -2)))
    return rescale(Volume(np.pad(volume.data, [(3, 2), (1, 4), (2, 3)], constant_values=0.01), grid))


@pytest.mark.parametrize("spacing", [1.0, 0.8, 1.7])
def test_a_sample_of_the_voxels_is_even_and_fixed_in_the_anatomy(template, spacing):
    grid = GRID.with_spacing(spacing)
    first = observe([scan(grid=grid)], AFFINE, template)
    second = observe([reframed(grid=grid)], AFFINE @ pose(shift=(1.3, 0, -0.6)), template)
    samples = [one.thinned(1 / 8) for one in (first, second)]
    assert len(samples[0].voxels) == pytest.approx(len(first.voxels) / 8, rel=0.01)
    in_brain = [one.points()[np.isin(truth_at(one.points()), BRAIN)] for one in samples]
    assert np.quantile(KDTree(in_brain[1]).query(in_brain[0])[0], 0.99) < 0.05


def test_the_axes_of_the_working_grid_follow_the_anatomy_not_the_header(template, observation):
    turn = pose((0, 0, 70))
    turned = observe(
        [rescale(scan().volume.moved(turn).crop([slice(None, None, -1)] * 3))], turn @ AFFINE, template
    )
    assert_allclose(turned.grid.affine, turn @ observation.grid.affine, atol=1e-6)
    assert_allclose(turned.values, observation.values, atol=0.02)


def test_a_clipped_scan_keeps_the_mean_and_the_spread_of_its_brightest_tissue(template):
    whole = scan().volume
    ceiling = np.quantile(whole.data[CLASSES == T.WHITE], 0.3)
    clipped = rescale(Volume(np.minimum(whole.data, ceiling), GRID))
    observations = [observe([one], AFFINE, template) for one in (rescale(whole), clipped)]
    assert [one.clipped.any() for one in observations] == [False, True]
    expected, found = (fit_tissue_model(one, template, AFFINE).mixture for one in observations)
    assert found.means[T.WHITE] / found.means[T.CORTEX] == pytest.approx(
        expected.means[T.WHITE] / expected.means[T.CORTEX], rel=0.007
    )
    assert found.variances[T.WHITE] > 0.5 * expected.variances[T.WHITE]


def test_what_lies_in_a_lesion_mask_is_not_observed(template):
    lesion = np.linalg.norm(positions(GRID) - (50, -15, 15), axis=-1) < 8
    first, second = (
        observe([rescale(Volume(np.where(lesion, fill, scan().volume.data), GRID), lesion)], AFFINE, template)
        for fill in np.float32([0, 9])
    )
    assert first.masked.sum() == lesion.sum()
    assert_array_equal(np.isnan(first.values[:, 0]), first.masked)
    assert_array_equal(first.values, second.values)


def test_stripped_voxels_count_as_removed_and_have_no_intensity(template):
    observation = observe([scan(kept=np.isin(CLASSES, BRAIN))], AFFINE, template)
    assert observation.stripped
    assert_array_equal(observation.removed, ~np.isin(truth_at(observation.points()), BRAIN))
    assert_array_equal(np.isnan(observation.values[:, 0]), observation.removed)


def test_a_thick_partial_scan_is_missing_beyond_its_slab_and_trusted_less(template):
    slab = GRID.crop([slice(None), slice(None), slice(40, 60, 4)])
    observation = observe([scan(), scan(T2W, grid=slab)], AFFINE, template)
    beyond = np.abs(observation.points()[:, 2] - slab.corners[:, 2].mean()) - 10
    assert np.isnan(observation.values[beyond > 0.1, 1]).all()
    assert not np.isnan(observation.values[beyond < -0.1]).any()
    assert observation.tempering[1] < 0.5 < observation.tempering[0] == 1


def test_the_prior_blends_the_warped_template_with_its_blurred_self(template, observation):
    observation, prior_blur = observation.thinned(1 / 8), 0.3
    fit = Estimator(observation, template, AFFINE).start(Warp.from_affine(AFFINE, centred((2, 2, 2))))
    points = transform_points(np.linalg.inv(AFFINE), observation.points())
    sharp, wide = (
        sample(template.volume, points) / SCALE,
        trilinear(template.wide.data, template.wide.grid, points),
    )
    prior = ((1 - prior_blur) * sharp + prior_blur * wide).astype(np.float32, order="C")
    expected = fit.mixture.expect(observation.values, prior, FRACTIONS, observation.tempering)
    assert_allclose(
        classify(observation, template, fit, np.eye(len(T), dtype=np.float32), prior_blur),
        expected,
        atol=2e-3,
    )


def test_a_biased_and_misplaced_head_with_bright_fluid_is_classified(template):
    log_bias, start = 0.004 * (positions(GRID)[..., 1] + 20), AFFINE @ pose((0, 4, 0), (2, -2, 1))
    observation = observe([scan(T2W, gain=np.exp(log_bias))], start, template)

    fit = fit_tissue_model(observation, template, start)

    groups = view(GREY, WHITE, [T.VENTRICLE])
    found, truth = (
        classify(observation, template, fit, groups) > 0.5,
        groups[truth_at(observation.points())] > 0.5,
    )
    assert (2 * (found & truth).sum(axis=0) / (found.sum(axis=0) + truth.sum(axis=0))).min() > 0.93
    brain = np.isin(CLASSES, BRAIN)
    points = positions(GRID)[brain]
    assert (sample(fit.log_gains[0], points) + log_bias[brain]).std() < 0.4 * log_bias[brain].std()
    # Smooth shells can slide along themselves, so the warp is judged by the classes that it matches.
    mismatch = [
        (tissue_at(back / SIZE) != CLASSES[brain]).mean()
        for back in (transform_points(np.linalg.inv(start), points), fit.warp.inverse()(points))
    ]
    assert mismatch[1] < 0.6 * mismatch[0]
