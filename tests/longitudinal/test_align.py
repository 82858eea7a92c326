"""A textured ball around a core, which shrinks by a known amount. The scans are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from bids_fil.image.grid import Volume, transform_points
from bids_fil.io.array_store import ArrayStore
from bids_fil.longitudinal.align import align, follow, subject_grid
from bids_fil.longitudinal.difference import Comparison
from bids_fil.longitudinal.visit import Visit
from tests.numerics import centred, pose, positions

CORE, BRAIN = 9.0, 24.0  # mm
WAVES = np.random.default_rng(0).normal(0, 0.4, (12, 3))


def visit(
    folder, core_volume=1.0, *, motion=(0, 0, 0), contrast=1.0, bias=0.0, cut=False, noise=0.01, power=1
):
    """Outside the core, tissue moves as it would if it kept its volume."""
    true_pose, grid = pose(motion, (3, -2, 1)), centred((64, 64, 64))
    at = transform_points(np.linalg.inv(true_pose), positions(grid))
    now = np.linalg.norm(at, axis=-1) + 1e-6
    before = np.cbrt(now**3 + np.minimum(now**3 / core_volume, CORE**3) * (1 - core_volume))
    anatomy = 0.02 * np.sin(at * (before / now)[..., None] @ WAVES.T).sum(axis=-1) - 0.15 * np.tanh(
        CORE - before
    )
    image = (1 + contrast * anatomy) * np.exp(bias * at[..., 0] / BRAIN)
    image += np.random.default_rng(abs(sum(motion))).normal(0, noise, grid.shape)
    image **= power
    image[(before > BRAIN) | (cut & (at[..., 2] < -15))] = np.nan
    return visit_of(folder, image, true_pose @ pose((1, 0, 0), (0.5, 0, -0.5) if any(motion) else (0, 0, 0)))


def visit_of(folder, image, rough_pose):
    extent = BRAIN * np.array([[-1] * 3, [1] * 3])
    one = Visit(folder.name, centred(image.shape), rough_pose, np.zeros(3), extent, ArrayStore(folder))
    one.store["intensities"] = image.astype(np.float32)
    return one


def core_volumes(*visits):
    align(visits)
    grid = subject_grid(visits, 5)
    radius = np.linalg.norm(positions(grid), axis=-1)
    follow(visits, Volume((1 + (radius < CORE)).astype(np.uint16) * (radius < BRAIN), grid))
    return np.array([one.warp.on_grid(grid).jacobian().data[radius < CORE].mean() for one in visits])


@pytest.mark.parametrize("loss", [0.03, 0.15])
def test_a_change_shows_in_its_true_size_whatever_the_order(tmp_path, loss):
    visits = visit(tmp_path / "a"), visit(tmp_path / "b", 1 - loss, motion=(10, -5, 20))
    first, second = core_volumes(*visits)
    assert 1 - second / first == pytest.approx(loss, rel=0.15)
    assert core_volumes(*visits[::-1]) == pytest.approx([second, first], rel=1e-4)


def test_another_contrast_bias_and_coverage_are_no_change_and_a_third_session_keeps_its_own(tmp_path):
    other_scanner = visit(tmp_path / "b", motion=(10, -5, 20), contrast=1.3, bias=0.05, cut=True)
    first, second, third = core_volumes(
        visit(tmp_path / "a"), other_scanner, visit(tmp_path / "c", 0.9, motion=(0, 9, 0))
    )
    assert second / first == pytest.approx(1, abs=0.01)
    assert third / first == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("other", [{"power": 0.6}, {"power": 1.6}, {"noise": 0.03}], ids=str)
def test_another_power_or_more_noise_is_no_change(tmp_path, other):
    visits = visit(tmp_path / "a"), visit(tmp_path / "b", motion=(10, -5, 20), **other)
    first, second = core_volumes(*visits)
    assert second / first == pytest.approx(1, abs=0.01)
    assert visits[0].power / visits[1].power == pytest.approx(other.get("power", 1), rel=0.1)


def test_a_cortex_that_thins_on_one_side_loses_its_volume_there_and_nowhere_else(tmp_path):
    white, pial, loss = 12.0, 15.0, 0.5  # mm

    def scanned(name, thinning, true_pose):
        at = transform_points(np.linalg.inv(true_pose), positions(centred((64, 64, 64))))
        radius = np.linalg.norm(at, axis=-1)
        surface = pial - thinning * expit(at[..., 0])
        image = 0.3 + 0.5 * ndtr((surface - radius) / 0.6) + 0.4 * ndtr((white - radius) / 0.6)
        image -= 0.4 * ndtr((7 - radius) / 0.6)  # deep grey matter, which tells the cortex's intensity
        image += 0.02 * np.sin(at @ WAVES.T).sum(axis=-1) * (radius < white - 3)
        image += np.random.default_rng(len(name)).normal(0, 0.02, image.shape)
        return visit_of(tmp_path / name, np.where(radius < BRAIN, image, np.nan), true_pose)

    visits = scanned("a", -loss / 2, pose((5, 0, 9))), scanned("bb", loss / 2, pose((-8, 12, 0)))
    align(visits)
    grid = subject_grid(visits, 5)
    radius, x = np.linalg.norm(positions(grid), axis=-1), positions(grid)[..., 0]
    follow(visits, Volume((radius < white).astype(np.uint16) + (radius < pial), grid))
    lost = np.subtract(*(one.warp.jacobian().data for one in visits))
    cortex, true = (white <= radius) & (radius < pial), 2 * np.pi * pial**2 * loss
    assert 0.75 < lost[cortex & (x > 0)].sum() / true < 1.1
    assert abs(lost[cortex & (x < 0)].sum() / true) < 0.15
    assert abs(lost[radius < white].sum() / true) < 0.15


def test_a_pair_differs_from_its_mean_by_opposite_amounts_so_that_one_solution_serves_both(tmp_path):
    pair = visit(tmp_path / "a"), visit(tmp_path / "b", 0.9, contrast=1.3, bias=0.05, cut=True)
    images = [one.intensities.data for one in pair]
    mean = (images[0] + images[1]) / 2
    comparison = Comparison(Volume(np.nan_to_num(mean), pair[0].grid), ~np.isnan(mean))
    (first, power), (second, opposite) = (comparison.explain(image - mean) for image in images)
    assert power == pytest.approx(-opposite, rel=1e-3)
    assert np.abs(first.residual).max() > 0.01
    assert_allclose(first.residual, -second.residual, atol=1e-5)
    assert_allclose(first.weights, second.weights, rtol=1e-3)


def test_a_single_session_is_not_warped(tmp_path):
    assert core_volumes(visit(tmp_path / "a")) == [1]
