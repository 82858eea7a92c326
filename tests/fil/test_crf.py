import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from bids_fil.fil.crf import conditional_prior, second_moment


@pytest.mark.parametrize(("rank", "neighbours"), [(1, 1), (3, 14), (3, 0)])
@pytest.mark.parametrize(("dof", "scale"), [(None, 1.0), (30.0, 0.2)])
def test_the_prior_is_the_papers(rank, neighbours, dof, scale):
    count, order = 8, rank + neighbours
    latents = np.random.default_rng(0).standard_normal((count, order))
    scatter = latents.T @ latents + 0.3 * np.eye(order)
    nu0 = dof or order - 0.9
    psi0 = np.eye(order) / (nu0 * scale)
    psi = np.linalg.inv(scatter + np.linalg.inv(psi0))
    zz, zy, y = psi[:rank, :rank], psi[:rank, rank:], latents[:, rank:]

    coupling, precision = conditional_prior(scatter, rank, count, dof, scale)

    assert_allclose(precision, stats.wishart(count + nu0, psi).mean()[:rank, :rank], atol=1e-9)
    assert_allclose(y @ coupling, (-np.linalg.inv(zz) @ zy @ y.T).T, atol=1e-6)


def test_many_subjects_reveal_how_a_patch_follows_its_neighbours():
    rng = np.random.default_rng(0)
    truth, around = rng.standard_normal((5, 2)), rng.standard_normal((20_000, 5))
    joint = np.hstack([around @ truth + rng.standard_normal((20_000, 2)) * [0.5, 1], around])
    coupling, precision = conditional_prior(joint.T @ joint, 2, len(joint), None, 1.0)
    assert_allclose(coupling, truth, atol=0.03)
    assert_allclose(precision, np.diag([4, 1]), atol=0.15)


def test_the_second_moment_adds_the_covariances_to_the_products_of_the_means():
    rng = np.random.default_rng(0)
    means, weights = rng.standard_normal((6, 5)), rng.random(6)
    own, other = np.array([[2, 0.5], [0.5, 1]]), np.diag([0.3, 0.2, 0.1])
    expected = sum(w * (np.outer(x, x) + block_diag(own, other)) for w, x in zip(weights, means, strict=True))
    assert_allclose(second_moment(means, [weights.sum() * own, weights.sum() * other], weights), expected)
