import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from bids_fil.image.grid import Volume
from bids_fil.image.probabilities import CANDIDATES, CERTAIN
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.longitudinal.session import fit_to_volumes, tissue_in_session, warped_volumes
from tests.numerics import centred, dense_from, positions, probabilities_from, smooth_noise, warp_from

GRID = centred((24, 24, 24))
RADIUS = np.linalg.norm(positions(GRID), axis=-1)


def rows_of(dense):
    probabilities = probabilities_from(dense, GRID)
    return probabilities.labels.reshape(-1, CANDIDATES), probabilities.probability.reshape(-1, CANDIDATES)


def ball(inside):
    return np.stack([1 - inside, inside, *[0 * inside] * 3], axis=-1)


@pytest.mark.parametrize("planes", [24, 14], ids=["whole", "cut"])
def test_a_region_with_a_blurred_edge_changes_by_as_much_as_its_inside(planes):
    inside, jacobian = expit(6 - RADIUS), np.where(RADIUS < 6, 0.8, 1).astype(np.float32)
    covered = (np.indices(GRID.shape)[0] < planes).astype(np.float32)
    volumes = warped_volumes(probabilities_from(ball(inside), GRID), jacobian, Volume(covered, GRID), 5)
    assert (inside * jacobian * covered).sum() / (inside * covered).sum() > 0.85
    assert volumes[1] / (inside * covered).sum() == pytest.approx(0.8, abs=0.002)


@given(st.integers(0, 1000))
def test_the_weights_that_gave_the_wanted_volumes_are_found_again(seed):
    logits = 4 * smooth_noise(GRID.shape, CANDIDATES, 2.0, seed)
    weights = np.random.default_rng(seed).normal(0, 0.3, CANDIDATES)
    true = softmax(logits + weights, axis=-1).reshape(-1, CANDIDATES)
    labels, probability = rows_of(softmax(logits, axis=-1))
    fit_to_volumes(labels, probability, true.sum(axis=0))
    assert_allclose(dense_from(labels, probability, CANDIDATES), true, atol=1e-3)
    assert (np.diff(probability.astype(int), axis=1) <= 0).all()


def test_a_label_takes_no_voxel_where_it_has_no_chance_and_spoils_no_other():
    small, large = (RADIUS < 2) * 0.5, expit(2 * (RADIUS - 9)) * (RADIUS > 3)
    labels, probability = rows_of(np.stack([1 - small - large, small, large, 0 * small], axis=-1))
    fit_to_volumes(labels, probability, np.array([0, 5000, 0.98 * large.sum(), 100]))
    found = dense_from(labels, probability, 4)
    assert not found[RADIUS.ravel() >= 2, 1].any()
    assert found.sum(axis=0)[2:] == pytest.approx([0.98 * large.sum(), 0], rel=1e-3)


def test_labels_that_are_certain_stay_so():
    labels, probability = rows_of(ball((RADIUS < 6).astype(float)))
    fit_to_volumes(labels, probability, np.array([0, 100, 0, 0, 0]))
    assert_array_equal(labels[:, 0], RADIUS.ravel() < 6)
    assert (probability[:, 0] == CERTAIN).all()


def test_a_session_gets_the_shared_tissue_through_its_warp_wherever_both_have_data():
    shared, own = (255 * np.eye(8, dtype=np.uint8)[n] for n in (1 * (RADIUS < 6), np.full(GRID.shape, 3)))
    shared[:, 20:], own[:, :, 20:] = 0, 0
    warp = warp_from(GRID, [2, 0, 0])
    session = RegisteredTissue(Volume(own, GRID), own.any(axis=-1), np.zeros(0, int), warp)
    found = tissue_in_session(Volume(shared, GRID), warp, session).fractions.data
    assert_array_equal(found[2:, :20, :20], shared[:-2, :20, :20])
    assert_array_equal(found[:, 20:], own[:, 20:])
    assert not found[:, :, 20:].any()
