import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from bids_fil.image.grid import Volume, transform_points
from bids_fil.image.smooth import blur
from bids_fil.register import deform as module
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from tests.numerics import centred, inside, pose, positions, smooth_noise, trilinear, warp_from

GRID = centred((28, 24, 26), np.array([1.8, 2.2, 2.0]))
CORE = (slice(5, -5),) * 3
AFFINE = pose((10, -5, 20), (30, 4, -8), 1.05)
SCHEDULE = Schedule(steps=40, fluid=4, elastic=0.7)


def weighted(fractions, grid=GRID):
    """Append the channel of ones that marks data."""
    return Volume(np.concatenate([fractions, np.ones_like(fractions[..., :1])], -1, dtype=np.float32), grid)


@pytest.fixture(scope="module")
def subject():
    return weighted(softmax(2 * smooth_noise(GRID.shape, 7, 1.7), axis=-1), GRID.moved(AFFINE))


def pulled_through(subject, warp):
    return trilinear(subject.data, subject.grid, warp(positions(GRID).reshape(-1, 3))).reshape(
        *GRID.shape, -1
    )


def test_a_step_is_the_damped_gauss_newton_step_composed_with_the_field(subject):
    schedule = Schedule(steps=1, fluid=1.5, elastic=1.0, damping=0.003)
    template = weighted(softmax(2 * smooth_noise(GRID.shape, 7, 2, seed=5), axis=-1))
    subject = Volume(subject.data * (np.arange(GRID.shape[2]) < 20)[:, None].astype("f4"), subject.grid)
    start = warp_from(GRID, 0.7 * smooth_noise(GRID.shape, 3, 4), after=AFFINE)
    x, displacement = positions(GRID), start.displacement.data[..., :3]

    pulled = pulled_through(subject, start)
    slopes = np.stack(np.gradient(template.data, *GRID.spacing, axis=(0, 1, 2)), axis=-1)
    curvature = np.pad((slopes**2).sum(axis=(3, 4))[1:-1, 1:-1, 1:-1], 1)
    used = ((curvature >= module._FLAT) & inside(GRID, x + displacement))[..., None]
    force = np.einsum("...c,...ca->...a", pulled[..., -1:] * template.data - pulled, slopes)
    force, curvature = (
        blur(part * used, schedule.fluid / GRID.spacing)
        for part in (force, pulled[..., -1:] * curvature[..., None])
    )
    step = force / (0.75 * (curvature + schedule.damping))
    longest = module._LONGEST_STEP * GRID.spacing.min()
    step /= np.maximum(np.linalg.norm(step, axis=-1, keepdims=True) / longest, 1)
    expected = blur(step + trilinear(displacement, GRID, x + step), schedule.elastic / GRID.spacing)

    found = deform(template, subject, start, schedule)
    assert_allclose(
        found.displacement.data, warp_from(GRID, expected).unfolded().displacement.data, atol=2e-3
    )


def test_a_known_warp_is_recovered(subject):
    truth = warp_from(GRID, 1.5 * smooth_noise(GRID.shape, 3, 5, seed=2), after=AFFINE)
    template = weighted(pulled_through(subject, truth)[..., :-1])
    start = Warp.from_affine(AFFINE, GRID.with_spacing(8.0))

    found = deform(template, subject, start, SCHEDULE)

    nodes = positions(GRID)[CORE].reshape(-1, 3)
    before, after = (np.linalg.norm(w(nodes) - truth(nodes), axis=1).mean() for w in (start, found))
    assert after < 0.4 < 2 < before
    assert found.jacobian().data.min() > 0
    assert np.linalg.norm(found.inverse()(found(nodes)) - nodes, axis=1).max() < 0.4


def test_a_cavity_can_grow_to_several_times_its_volume():
    def cavity(radius):
        fluid = 1 / (1 + np.exp(np.linalg.norm(positions(GRID), axis=-1) - radius))
        return weighted(np.stack([fluid, 1 - fluid, *[0 * fluid] * 5], axis=-1))

    found = deform(cavity(7), cavity(13), Warp.from_affine(np.eye(4), GRID), SCHEDULE)
    wall = found(7 * np.vstack([np.eye(3), -np.eye(3)]))
    assert_allclose(np.linalg.norm(wall, axis=1), 13, atol=1)
    assert found.jacobian().data.min() > 0


def test_the_edge_of_the_data_does_not_pull(subject):
    cut = subject.data.copy()
    cut[:, :, 13:] = 0
    start, nodes = Warp.from_affine(AFFINE, GRID), positions(GRID).reshape(-1, 3)
    found = deform(
        Volume(subject.data, GRID), Volume(cut, subject.grid), start, Schedule(steps=3, fluid=4, elastic=0.7)
    )
    assert_allclose(found(nodes), transform_points(AFFINE, nodes), atol=0.01)
