"""The updates against Yan et al.'s equations, in their terms: the last class is implicit."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from bids_fil.fil import em
from bids_fil.fil.crf import LatentPrior
from bids_fil.fil.em import MEAN_PRECISION, Pair, Patch, basis_penalty, e_step, m_step
from bids_fil.fil.likelihood import Counts, residuals, with_mean

SAMPLES, VOXELS = 10, 5


def bohning(rows):
    return (np.eye(rows) - 1 / (rows + 1)) / 2


def implicit(basis):
    """Return W as (voxels, classes - 1, latents + 1), with the mean as its last column."""
    logits = basis.reshape(len(basis), -1, VOXELS).T.astype(float)
    return logits[:, :-1] - logits[:, -1:]


def fit(w, z, counts):
    """Return the logits, the log-likelihood and its gradient, for each sample and voxel."""
    f = counts.values.reshape(SAMPLES, -1, VOXELS).transpose(0, 2, 1).astype(float)
    eta = np.einsum("imk,nk->nim", w, np.column_stack([z, np.ones(SAMPLES)]))
    lse, total = np.log1p(np.exp(eta).sum(axis=-1)), f.sum(axis=-1)
    rho = np.exp(eta - lse[..., None])
    return eta, (eta * f[..., :-1]).sum(axis=-1) - total * lse, f[..., :-1] - total[..., None] * rho


def curvature(ws):
    return sum(np.einsum("imk,mn,inl->kl", w[..., :-1], bohning(w.shape[1]), w[..., :-1]) for w in ws)


@dataclass
class Problem:
    data: Pair
    samples: np.ndarray  # weights
    means: np.ndarray
    precision: np.ndarray

    @property
    def jacobians(self):
        return self.data.tissue.jacobians

    @property
    def weights(self):
        return self.samples * self.jacobians

    @property
    def prior(self):
        return LatentPrior(self.means, self.precision)

    def covariances(self, ws):
        return np.linalg.inv(self.precision + self.jacobians[:, None, None] * curvature(ws))

    def e_step(self, ws, z):
        pull = self.means @ self.precision
        for w, counts in zip(ws, self.data, strict=True):
            eta, _, residual = fit(w, z, counts)
            target = residual + (eta - w[..., -1]) @ bohning(w.shape[1])
            pull += self.jacobians[:, None] * np.einsum("imk,nim->nk", w[..., :-1], target)
        return np.einsum("nkl,nl->nk", self.covariances(ws), pull)

    def m_step(self, w, z, v, counts, strength):
        """The mean is updated with the basis, as the basis function of a latent that is always one."""
        a, design = bohning(w.shape[1]), np.column_stack([z, np.ones(SAMPLES)])
        eta, _, residual = fit(w, z, counts)
        hessian, pull = np.kron(np.diag([strength] * z.shape[1] + [MEAN_PRECISION]), a), 0
        for n, weight in enumerate(self.weights):
            hessian += weight * np.kron(np.outer(design[n], design[n]) + np.pad(v[n], (0, 1)), a)
            pull += weight * np.kron(design[n], residual[n] + eta[n] @ a)
        return np.linalg.solve(hessian, pull.T).T.reshape(VOXELS, design.shape[1], len(a)).transpose(0, 2, 1)

    def lower_bound(self, ws, z, v, strength):
        gap, ratio = z - self.means, self.precision @ v
        divergence = np.einsum("nkk->n", ratio) + (gap @ self.precision * gap).sum(axis=1)
        divergence -= np.linalg.slogdet(ratio)[1] + z.shape[1]
        total = -self.samples @ divergence / 2 - self.weights @ np.einsum("nkl,kl->n", v, curvature(ws)) / 2
        for w, counts in zip(ws, self.data, strict=True):
            total += self.weights @ fit(w, z, counts)[1].sum(axis=1)
            squares = np.einsum("imk,mn,ink->k", w, bohning(w.shape[1]), w)
            total -= (strength * squares[:-1].sum() + MEAN_PRECISION * squares[-1]) / 2
        return total


def draw(seed=0, rank=3, classes=(3, 4)):
    """Return a problem with some missing data, and a patch that is far from solving it."""
    rng = np.random.default_rng(seed)
    jacobians, samples = rng.uniform(0.2, 3, (2, SAMPLES)).astype(np.float32)
    data, bases = [], []
    for count in classes:
        values = rng.dirichlet([0.2] * count, (SAMPLES, VOXELS)).transpose(0, 2, 1)
        values = values * rng.choice([0, 0.5, 1, 1, 1], (SAMPLES, 1, VOXELS))
        data.append(Counts(values.reshape(SAMPLES, -1).astype(np.float32, order="C"), VOXELS, jacobians))
        basis = rng.standard_normal((rank + 1, count, VOXELS), np.float32)
        bases.append((basis - basis.mean(axis=1, keepdims=True)).reshape(rank + 1, -1))
    means, latents = rng.standard_normal((2, SAMPLES, rank), np.float32)
    root = rng.standard_normal((rank, rank))
    patch = Patch(Pair(*map(np.arange, classes)), Pair(*bases), latents, np.eye(rank))
    return Problem(Pair(*data), samples, means, root @ root.T + 0.3 * np.eye(rank)), patch


def em_iteration(problem, patch):
    em.em_iteration(
        patch, problem.data, problem.samples, Pair(problem.weights, problem.weights), problem.prior
    )


@pytest.mark.parametrize("scale", [1, 300])
def test_residuals_are_counts_less_their_expectation(scale):
    problem, patch = draw()
    design, counts = scale * with_mean(patch.latents), problem.data.labels.values
    observed, logits = (x.reshape(SAMPLES, -1, VOXELS) for x in (counts, design @ patch.bases.labels))
    expected = observed - observed.sum(axis=1, keepdims=True) * softmax(logits, axis=1)
    found = residuals(design, patch.bases.labels, counts, VOXELS)
    assert_allclose(found.reshape(expected.shape), expected, atol=1e-4)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_e_step_is_the_papers(steps):
    problem, patch = draw()
    ws, expected = [implicit(basis) for basis in patch.bases], patch.latents
    for _ in range(steps):
        expected = problem.e_step(ws, expected)
    latents, (axes, variances) = e_step(patch.latents, patch.bases, problem.data, problem.prior, steps)
    assert_allclose(latents, expected, atol=1e-4)
    assert_allclose(axes * variances[:, None] @ axes.T, problem.covariances(ws), atol=1e-6)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_the_m_step_is_the_papers_without_its_kronecker_matrix(rank):
    problem, patch = draw(rank=rank)
    v, counts = problem.covariances([implicit(basis) for basis in patch.bases]), problem.data.labels
    penalty = basis_penalty(np.tensordot(problem.weights, v, 1), 1.7)
    basis = m_step(patch.bases.labels, with_mean(patch.latents), counts, problem.weights, penalty, steps=1)
    assert_allclose(
        implicit(basis),
        problem.m_step(implicit(patch.bases.labels), patch.latents, v, counts, 1.7),
        atol=1e-4,
    )
    # Böhning's matrix is a scalar only on logits that sum to zero.
    assert_allclose(basis.reshape(rank + 1, -1, VOXELS).sum(axis=1), 0, atol=1e-4)


def test_momentum_reaches_the_same_optimum_sooner():
    problem, patch = draw()
    penalty = basis_penalty(np.zeros((3, 3)), 0.5)
    arguments = patch.bases.labels, with_mean(patch.latents), problem.data.labels, problem.weights, penalty
    optimum = m_step(*arguments, steps=5000)
    assert_allclose(m_step(*arguments, steps=1000, momentum=0.8), optimum, atol=0.01)
    plain, hurried = (np.linalg.norm(m_step(*arguments, steps=25, momentum=m) - optimum) for m in (0, 0.8))
    assert hurried < 0.7 * plain


def test_the_mean_stays_finite_where_a_class_never_occurs():
    values = np.tile(np.repeat(np.float32([1, 0]), VOXELS), (SAMPLES, 1))
    ones, penalty = np.ones(SAMPLES, np.float32), basis_penalty(np.zeros((0, 0)), 1)
    start, counts = np.zeros((1, 2 * VOXELS), np.float32), Counts(values, VOXELS, ones)
    early, late = (
        m_step(start, ones[:, None], counts, ones, penalty, steps=n, momentum=0.8) for n in (1000, 3000)
    )
    assert_allclose(early, late, atol=1e-3)


def test_an_iteration_of_em_is_the_papers_steps_in_turn():
    problem, patch = draw()
    ws, z = [implicit(basis) for basis in patch.bases], patch.latents
    v = problem.covariances(ws)
    for _ in range(em.STEPS):
        z = problem.e_step(ws, z)
    for _ in range(em.STEPS):
        ws = [problem.m_step(w, z, v, c, em.BASIS_PRECISION) for w, c in zip(ws, problem.data, strict=True)]

    em_iteration(problem, patch)

    assert_allclose(patch.latents, z, atol=1e-4)
    assert_allclose(patch.covariance, np.tensordot(problem.samples, v, 1), atol=1e-5)
    for basis, w in zip(patch.bases, ws, strict=True):
        assert_allclose(implicit(basis), w, atol=1e-4)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), rank=st.integers(1, 12), classes=st.tuples(*[st.integers(1, 5)] * 2))
def test_the_bound_never_falls_during_em(seed, rank, classes):
    problem, patch = draw(seed, rank, classes)
    v, bounds = np.tile(np.eye(rank), (SAMPLES, 1, 1)), []
    for _ in range(15):
        ws = [implicit(basis) for basis in patch.bases]
        bounds.append(problem.lower_bound(ws, patch.latents, v, em.BASIS_PRECISION))
        em_iteration(problem, patch)
        v = problem.covariances(ws)
        bounds.append(problem.lower_bound(ws, patch.latents, v, em.BASIS_PRECISION))  # before the M-step
    assert np.diff(bounds).min() > -1e-5
    assert bounds[-1] > bounds[0] + 1
