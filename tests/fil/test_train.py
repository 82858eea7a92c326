"""Training on a ball in each hemisphere. Tissue shows a ball, but not the border between its labels."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from bids_fil.fil import train
from bids_fil.fil.crf import conditional_prior
from bids_fil.fil.decode import decode
from bids_fil.fil.decoder import encode_samples, fit_decoder
from bids_fil.fil.em import Pair, em_iteration
from bids_fil.fil.encode import encode
from bids_fil.fil.layout import FRACTION_UNIT, JACOBIAN_UNIT, UNLABELLED, Layout, Slab
from bids_fil.fil.patches import BASIS_STEP
from bids_fil.fil.train import Hyperparameters, Trainer
from tests.dice import dice
from tests.numerics import centred, positions
from tests.patch_models import boxes, neighbours_latents, prior_means, read_bases

GRID = centred((24, 12, 12))
MIRROR = np.array([0, 3, 4, 1, 2], np.uint16)
HYPER = Hyperparameters(components=6, wishart_dof=None, wishart_scale=1.0)
DECODER_PRECISION = 0.5


def head(seed):
    rng = np.random.default_rng(seed)
    tissue, labels = np.zeros((*GRID.shape, 4), np.uint8), np.zeros(GRID.shape, np.uint16)
    for x, first in (-5, 1), (5, 3):
        offset = positions(GRID) - [x, 0, 0] - rng.uniform(-1.5, 1.5, 3)
        ball = np.linalg.norm(offset, axis=-1) < 3.5
        labels[ball] = first + (offset[ball][:, 1] > 0)
    tissue[..., 0], tissue[..., 2] = (labels == 0) * FRACTION_UNIT, (labels > 0) * FRACTION_UNIT
    tissue[..., 3] = JACOBIAN_UNIT
    return tissue, labels


class Heads:
    """`TrainingData` in memory."""

    def __init__(self, count, mirrored=True):
        heads = [head(seed) for seed in range(count)]
        if mirrored:
            heads = [
                side
                for t, label_ids in heads
                for side in [(t, label_ids), (t[::-1], MIRROR[label_ids[::-1]])]
            ]
        self.tissue, self.labels = map(np.array, zip(*heads, strict=True))
        self.mirrored, self.weights = mirrored, np.ones(len(heads), np.float32)
        self.labelled, self.unshifted = np.ones((2, len(heads)), bool)

    def slab(self, start, size):
        return Slab(self.tissue, self.labels, np.arange(len(self.tissue))[:, None] * [1, 0, 0, 0])


def new_trainer(data, components=HYPER.components, size=4):
    cells = np.argwhere(np.ones(np.array(GRID.shape) // size // [1 + data.mirrored, 1, 1])).astype(np.int16)
    return Trainer(
        Layout(GRID.shape, size, cells, data.mirrored), data, replace(HYPER, components=components)
    )


def fit(*args, **kwargs):
    trainer = new_trainer(*args, **kwargs)
    encoder = trainer.train(3, lambda done: None)
    return trainer, fit_decoder(
        encoder, trainer.data, encode_samples(encoder, trainer.data), DECODER_PRECISION
    )


def crf_prior(layout, patches, index, weights):
    """Return the prior means and precision of a patch, from its neighbours as they are now."""
    own, around = patches[index].latents, neighbours_latents(layout, [p.latents for p in patches], index)
    joint = np.hstack([own, around]).astype(float)
    scatter = block_diag(*(patches[n].covariance for n in [index, *layout.neighbours[index]] if n >= 0))
    scatter += joint.T * weights @ joint
    coupling, precision = conditional_prior(
        scatter, own.shape[1], weights.sum(), HYPER.wishart_dof, HYPER.wishart_scale
    )
    return around @ coupling, precision


def predict(model, tissue):
    return decode(model, encode(model.encoder, tissue), MIRROR, GRID)


def errors(model):
    unseen = [head(seed) for seed in range(100, 106)]
    return sum((predict(model, tissue).labels[..., 0] != labels).sum() for tissue, labels in unseen)


def logits(patch):
    return patch.latents @ np.hstack(patch.bases)[:-1] + np.hstack(patch.bases)[-1]


@pytest.fixture(scope="module")
def trained():
    return fit(Heads(16))


@pytest.fixture
def trainer(trained):
    return copy.deepcopy(trained[0])


@pytest.mark.parametrize(("mirrored", "size"), [(True, 4), (False, 4), (True, 3)])
def test_unseen_shifts_are_labelled_far_better_than_by_the_vote(mirrored, size):
    data = Heads(16 if mirrored else 32, mirrored)
    assert errors(fit(data, size=size)[1]) < 0.6 * errors(fit(data, 0, size)[1])


def test_no_latents_give_the_weighted_majority_vote():
    data, rng = Heads(7, mirrored=False), np.random.default_rng(0)
    data.weights[:], jacobians = rng.uniform(0.2, 1, 7), np.array([1, 2, 0.5, 1, 3, 1, 0.25])
    data.tissue[..., -1] = jacobians[:, None, None, None] * JACOBIAN_UNIT
    votes = np.tensordot(data.weights * jacobians, np.eye(len(MIRROR))[data.labels], 1)

    model = fit(data, components=0)[1]

    assert model.encoder.width == 0
    won = np.take_along_axis(votes, predict(model, head(100)[0]).labels[..., :1].astype(int), -1)[..., 0]
    assert (won > votes.max(axis=-1) * np.exp(-1.2 * BASIS_STEP)).all()  # 8 bits may turn a near tie


def test_a_mirror_image_gets_the_mirrored_labels(trained):
    tissue, _ = head(100)
    straight, mirrored = predict(trained[1], tissue), predict(trained[1], tissue[::-1])
    assert set(straight.labels[..., 0].ravel()) == set(MIRROR)
    assert_array_equal(mirrored.labels, MIRROR[straight.labels[::-1]])
    assert_array_equal(mirrored.probability, straight.probability[::-1])


def test_training_is_repeatable(trained):
    again = fit(Heads(16))[1]
    assert_array_equal(again.labels.weights, trained[1].labels.weights)
    assert_array_equal(again.encoder.coupling, trained[1].encoder.coupling)


def test_a_patch_models_the_labels_that_any_scan_has_in_it(trained):
    trainer, model = trained
    for box, (labels, _) in zip(boxes(trainer.layout), read_bases(model.labels, model.encoder), strict=True):
        assert_array_equal(labels, np.unique(trainer.data.labels[:, *box]))


def test_patches_with_one_label_or_no_data_train_too():
    data = Heads(8)
    data.labels[:, :, :4], data.tissue[:, :, :4, :, :-1] = 0, [FRACTION_UNIT, 0, 0]
    data.labels[:, :, :, :4], data.tissue[:, :, :, :4, :-1] = UNLABELLED, 0
    data.labels[:, :4, 4:, 4:] = 2  # one label over varied tissue
    trainer, model = fit(data)
    assert all(np.isfinite(logits(patch)).all() for patch in trainer.patches)
    assert not model.encoder.ranks[(trainer.layout.cells[:, 1:] == 0).any(axis=1)].any()
    labels = predict(model, head(100)[0]).labels[..., 0]
    assert not labels[:, :4].any()
    assert not labels[:, :, :4].any()
    assert_array_equal(labels[:4, 4:, 4:], 2)


def test_a_single_scan_is_learned_by_heart():
    model = fit(Heads(1, mirrored=False))[1]
    assert_array_equal(predict(model, head(0)[0]).labels[..., 0], head(0)[1])


def test_scans_without_labels_do_not_vote_for_the_background():
    data = Heads(32)
    data.labelled[24:], data.labels[24:] = False, UNLABELLED
    assert errors(fit(data)[1]) < 0.7 * errors(fit(data, 0)[1])


def test_a_sweep_runs_em_on_red_then_black_patches_under_their_neighbours_prior(monkeypatch):
    trainer, visited = new_trainer(Heads(8)), []
    trainer.data.weights[:] = np.linspace(0.3, 1, 8).repeat(2)

    def checked_iteration(patch, data, samples, weights, prior):
        index = [other is patch for other in trainer.patches].index(True)
        if index not in visited:
            visited.append(index)
            expected = crf_prior(trainer.layout, trainer.patches, index, trainer.data.weights)
            assert_allclose(prior.means, expected[0], atol=1e-4)
            assert_allclose(prior.precision, expected[1], atol=1e-4)
        em_iteration(patch, data, samples, weights, prior)

    monkeypatch.setattr(train, "em_iteration", checked_iteration)
    encoder = trainer.train(1, lambda done: None)

    assert set(visited) >= set(np.flatnonzero(encoder.ranks))
    assert np.count_nonzero(np.diff(trainer.layout.cells[visited].sum(axis=1) % 2)) == 1


def test_pruning_drops_an_idle_latent_and_keeps_the_logits(trainer):
    patch = max(trainer.patches, key=lambda patch: patch.latents.size)
    before, rank = logits(patch), patch.latents.shape[1]
    # Add a latent that the data never move, and mix it into the others.
    mix = np.eye(rank + 1) + 0.2 * np.random.default_rng(0).standard_normal((rank + 1, rank + 1))
    patch.latents = np.pad(patch.latents, [(0, 0), (0, 1)]) @ mix
    patch.covariance = mix.T @ block_diag(patch.covariance, 30) @ mix
    unmix = block_diag(np.linalg.inv(mix), 1)
    patch.bases = Pair(*(unmix @ np.insert(basis, rank, 1, axis=0) for basis in patch.bases))

    trainer.prune()

    assert patch.latents.shape[1] == rank
    assert_allclose(logits(patch), before, atol=1e-3)
    second_moment = (patch.latents.T @ patch.latents + patch.covariance) / len(patch.latents)
    assert_allclose(second_moment, np.eye(rank), atol=1e-4)


def test_packing_keeps_the_logits_and_the_random_field(trainer):
    trainer.prune()  # turns the latents away from the encoder's axes
    layout, old = trainer.layout, copy.deepcopy(trainer.patches)

    encoder = trainer.encoder()

    packed_means = list(prior_means(encoder, [patch.latents for patch in trainer.patches]))
    for index, (_, basis) in enumerate(read_bases(encoder.tissue, encoder)):
        before, after, rank = old[index], trainer.patches[index], len(basis) - 1
        assert_allclose(logits(after), logits(before), atol=1e-3)
        assert_allclose(basis.reshape(rank + 1, -1), after.bases.tissue, atol=0.51 * BASIS_STEP)
        if not rank:
            continue
        means, precision = crf_prior(layout, old, index, trainer.data.weights)
        transform = np.linalg.lstsq(before.latents, after.latents)[0]
        assert_allclose(transform @ transform.T, precision, atol=1e-3)  # so the new latents' is the identity
        assert_allclose(packed_means[index], means @ transform, atol=0.2)
        curvature = after.bases.tissue[:-1] @ after.bases.tissue[:-1].T
        assert_allclose(curvature, np.diag(np.diag(curvature)), atol=1e-3)


def test_the_decoder_is_refitted_on_the_latents_that_a_new_scan_would_get(trained):
    trainer, model = trained
    assert_allclose(
        encode_samples(model.encoder, trainer.data)[:, 2:4], encode(model.encoder, head(1)[0]), atol=1e-5
    )


def test_another_protocol_is_learned_on_the_same_encoder(trained):
    """It joins the halves of each ball, and so has other labels in each patch."""
    data, encoder, joined = Heads(16), trained[1].encoder, np.array([0, 1, 1, 2, 2], np.uint16)
    data.labels = joined[data.labels]
    model = fit_decoder(encoder, data, encode_samples(encoder, data), 0.5)
    tissue, truth = head(100)
    labels = decode(model, encode(encoder, tissue), np.array([0, 2, 1], np.uint16), GRID).labels[..., 0]
    assert dice(joined[truth], labels) > 0.85
