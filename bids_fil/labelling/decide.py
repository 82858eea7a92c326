"""Choose the label of each voxel of a scan.

The likeliest label would shrink small and thin regions, whose probability is spread out. So each label
gets a weight, with which it wins about its expected volume.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.compiled.threads import parallel_map
from bids_fil.image.grid import Array, Floats, Grid
from bids_fil.image.probabilities import CANDIDATES, LabelProbabilities
from bids_fil.labelling.native import Box, candidates_on_grid

_MOST_WEIGHT = 4.0  # and its inverse the least, so that no label wins where it is improbable
_ROUNDS = 16
_STEP = 0.6  # of Newton's, since the labels on both sides of a border move it


class Decision(NamedTuple):
    label_ids: Array
    confidence: Array  # uint8: 255 times that label's probability, averaged over the voxel


class _Contest(NamedTuple):
    """The voxels of a box whose label depends on the weights, and their candidates."""

    box: Box
    contested: Array
    label_ids: Array
    probability: Array
    sums: Array  # as `_expect` gives them, over the whole box


def decide(grid: Grid, probabilities: LabelProbabilities) -> Decision:
    decision = Decision(np.zeros(grid.shape, np.uint16), np.full(grid.shape, 255, np.uint8))
    count = int(probabilities.labels.max()) + 1

    def settle(box: Box, label_ids: Array, probability: Array) -> _Contest:
        decision.label_ids[box], decision.confidence[box] = label_ids[..., 0], probability[..., 0] >> 8
        contested = probability[..., 1] > probability[..., 0] * np.float32(_MOST_WEIGHT**-2)
        rows, sums = [part.reshape(-1, CANDIDATES) for part in (label_ids, probability)], np.zeros((3, count))
        _expect(rows[0], rows[1], contested.reshape(-1), *sums)
        label_ids, probability = (part.compress(contested.reshape(-1), axis=0) for part in rows)
        return _Contest(box, contested, label_ids, probability, sums)

    contests = candidates_on_grid(grid, probabilities, settle)
    volume, label_variance, settled = sum((contest.sums for contest in contests), np.zeros((3, count)))
    weights = _fit_weights(contests, volume - settled, label_variance)
    for box, contested, label_ids, probability, _ in contests:
        winners, chances = _winners(label_ids, probability, weights)
        decision.label_ids[box][contested], decision.confidence[box][contested] = winners, chances >> 8
    return decision


def _fit_weights(contests: Sequence[_Contest], wanted: Array, label_variance: Array) -> Floats:
    """A label's variance is about the number of voxels that it gains for each unit of its log weight."""
    weights, steps, before = np.ones(len(wanted), np.float32), np.full(len(wanted), _STEP), 0 * wanted

    def wins(contest: _Contest) -> Array:
        return np.bincount(
            _winners(contest.label_ids, contest.probability, weights)[0], minlength=len(wanted)
        )

    for _ in range(_ROUNDS):
        lack = ((wanted - sum(parallel_map(wins, contests))) / (label_variance + 1)).clip(-1, 1)
        steps[lack * before < 0] /= 2  # a region of even probability is won and lost all at once
        weights[:] = (weights * np.exp(steps * lack)).clip(1 / _MOST_WEIGHT, _MOST_WEIGHT)
        before = lack
    return weights


@serial
def _expect(
    label_ids: Array,
    probability: Array,
    contested: Array,
    volume: Array,
    label_variance: Array,
    settled: Array,
) -> None:
    """Add up each label's p and p(1 - p), and the voxels that it wins whatever the weights."""
    for n in range(len(label_ids)):
        total = 0.0
        for rank in range(CANDIDATES):
            total += probability[n, rank]
        for rank in range(CANDIDATES):
            if probability[n, rank] == 0:
                break
            p = probability[n, rank] / total
            volume[label_ids[n, rank]] += p
            label_variance[label_ids[n, rank]] += p * (1 - p)
        settled[label_ids[n, 0]] += not contested[n]


@serial
def _winners(label_ids: Array, probability: Array, weights: Floats) -> tuple[Array, Array]:
    """Return each voxel's label of the highest weighted probability, and its plain probability."""
    winners, chances = np.empty(len(label_ids), np.uint16), np.empty(len(label_ids), np.uint16)
    for n in range(len(label_ids)):
        best, most = 0, np.float32(0)
        for rank in range(CANDIDATES):
            score = weights[label_ids[n, rank]] * np.float32(probability[n, rank])
            best, most = (rank if score > most else best), max(score, most)
        winners[n], chances[n] = label_ids[n, best], probability[n, best]
    return winners, chances
