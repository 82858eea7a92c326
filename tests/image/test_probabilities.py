import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.probabilities import CANDIDATES, CERTAIN, LabelProbabilities, blend_candidates
from tests.numerics import (
    OBLIQUE,
    assert_likeliest,
    centred,
    dense_from,
    inside,
    points_around,
    probabilities_from,
    trilinear,
)

LABELS = 9


@pytest.mark.parametrize("offsets", [[(0, 0, 0)], [(0.7, 0, -1), (0, 2, 0), (-1, -1, 0.3)]])
def test_sampling_keeps_the_likeliest_of_the_interpolated_probabilities(offsets):
    probabilities = probabilities_from(
        np.random.default_rng(0).dirichlet([0.1] * LABELS, OBLIQUE.shape), OBLIQUE
    )
    dense, points = (
        dense_from(probabilities.labels, probabilities.probability, LABELS),
        points_around(OBLIQUE, 5000, 1),
    )
    moved = points + np.array(offsets)[:, None]
    expected = np.where(
        inside(OBLIQUE, moved)[..., None], trilinear(dense, OBLIQUE, moved), np.eye(LABELS)[0]
    )
    expected = expected.mean(axis=0)

    assert_likeliest(*probabilities.sample(points, np.array(offsets, np.float32)), expected)


def test_a_label_map_is_interpolated_by_partial_volume_not_by_number():
    label_map = np.broadcast_to(np.array([10, 60000])[:, None, None], (2, 2, 2))
    points = np.array([[0.25, 0, 0], [9, 0, 0]], np.float32)
    labels, probability = LabelProbabilities.certain(label_map, centred((2, 2, 2))).sample(points)
    assert_array_equal(labels[:, :2], [[60000, 10], [0, 0]])
    assert_allclose(probability[:, :2] / CERTAIN, [[0.75, 0.25], [1, 0]], atol=1e-4)


def test_put_changes_only_the_given_voxels():
    probabilities, voxels = LabelProbabilities.background(OBLIQUE), np.array([500, 3])
    labels, probability = np.arange(1, 1 + 4 * CANDIDATES, dtype=np.uint16).reshape(2, 2, CANDIDATES)
    probabilities.put(voxels, labels, probability)
    changed = np.unravel_index(voxels, OBLIQUE.shape)
    assert_array_equal(probabilities.labels[changed], labels)
    assert_array_equal(probabilities.probability[changed], probability)
    background = dense_from(probabilities.labels, probabilities.probability, 1).ravel()
    assert_array_equal(np.delete(background, voxels), 1)


@pytest.mark.parametrize("fraction", [0.5, 0.25])
def test_a_blend_of_two_votes_keeps_its_likeliest_labels(fraction):
    dense = np.random.default_rng(0).dirichlet([0.1] * LABELS, (2, 5000))
    mean, new = [
        (vote.labels, vote.probability) for vote in (probabilities_from(part, None) for part in dense)
    ]
    expected = (1 - fraction) * dense_from(*mean, LABELS) + fraction * dense_from(*new, LABELS)
    blend_candidates(mean, new, fraction)
    assert_likeliest(*mean, expected)
