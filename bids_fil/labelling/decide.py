"""Choose the label of each voxel of a scan.

The likeliest label is a poor choice. It shrinks small and thin regions, whose probability is spread
out, and its borders are ragged with noise that a rescan does not repeat.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bids_fil.compiled.decorators import serial, thread_pool
from bids_fil.image.grid import Array, Floats, Grid
from bids_fil.image.probabilities import CANDIDATES, SparseLabels
from bids_fil.labelling.native import candidates_on

SMOOTHING = 0.6  # mm; more makes rescans agree better, and erases thin folds
FAVOUR = 0.25  # of a region's excess doubt: Dice is best served by voxels of a little under one half
_MOST_WEIGHT = 4.0  # and its inverse the least, so that no label wins where it is improbable
_ROUNDS = 16
_STEP = 0.6  # of Newton's, since the labels on both sides of a border move it


def decide(grid: Grid, guess: SparseLabels) -> tuple[Array, Array]:
    """Return each voxel's label, and 255 times that label's probability averaged over the voxel."""
    labels, confidence = choose_labels(grid, guess), np.full(grid.shape, 255, np.uint8)
    for box, names, probability in candidates_on(grid, guess):
        chosen = labels[box]
        confidence[box] = sum(probability[..., n] * (names[..., n] == chosen) for n in range(CANDIDATES)) >> 8
    return labels, confidence


def choose_labels(grid: Grid, guess: SparseLabels) -> Array:
    """Smooth and weigh each label's probability, such that it wins about its expected volume."""
    guess = guess.smooth(SMOOTHING)
    labels = np.zeros(grid.shape, np.uint16)
    volume, doubt, settled = np.zeros((3, int(guess.labels.max()) + 1))
    places, contests = [], []
    for box, names, probability in candidates_on(grid, guess):
        labels[box] = names[..., 0]
        contested = probability[..., 1] > probability[..., 0] * np.float32(_MOST_WEIGHT**-2)
        rows = (-1, CANDIDATES)
        _expect(names.reshape(rows), probability.reshape(rows), contested.reshape(-1), volume, doubt, settled)
        places.append((box, contested))
        contests.append((names[contested], probability[contested]))
    weights = _fit_weights(contests, _quotas(volume, doubt) - settled, doubt)
    for (box, contested), contest in zip(places, contests, strict=True):
        labels[box][contested] = _winners(*contest, weights)
    return labels


def _quotas(volume: Array, doubt: Array) -> Array:
    """Move some volume from the surest regions to the most doubtful. The background keeps its own."""
    excess = doubt - volume * doubt[1:].sum() / max(volume[1:].sum(), 1)
    excess[0] = 0
    return volume + FAVOUR * excess


def _fit_weights(contests: Sequence[tuple[Array, Array]], wanted: Array, doubt: Array) -> Floats:
    """A label's doubt is about the number of voxels that it gains for each unit of its log weight."""
    weights, steps, before = np.ones(len(wanted), np.float32), np.full(len(wanted), _STEP), 0 * wanted

    def wins(contest: tuple[Array, Array]) -> Array:
        return np.bincount(_winners(*contest, weights), minlength=len(wanted))

    with thread_pool() as pool:
        for _ in range(_ROUNDS):
            lack = ((wanted - sum(pool.map(wins, contests))) / (doubt + 1)).clip(-1, 1)
            steps[lack * before < 0] /= 2  # a region of even probability is won and lost all at once
            weights[:] = (weights * np.exp(steps * lack)).clip(1 / _MOST_WEIGHT, _MOST_WEIGHT)
            before = lack
    return weights


@serial
def _expect(
    names: Array, probability: Array, contested: Array, volume: Array, doubt: Array, settled: Array
) -> None:
    """Add up each label's p and p(1 - p), and the voxels that it wins whatever the weights."""
    for n in range(len(names)):
        total = 0.0
        for rank in range(CANDIDATES):
            total += probability[n, rank]
        for rank in range(CANDIDATES):
            if probability[n, rank] == 0:
                break
            share = probability[n, rank] / total
            volume[names[n, rank]] += share
            doubt[names[n, rank]] += share * (1 - share)
        settled[names[n, 0]] += not contested[n]


@serial
def _winners(names: Array, probability: Array, weights: Floats) -> Array:
    labels = np.empty(len(names), np.uint16)
    for n in range(len(names)):
        best, most = 0, np.float32(0)
        for rank in range(CANDIDATES):
            score = weights[names[n, rank]] * np.float32(probability[n, rank])
            best, most = (rank if score > most else best), max(score, most)
        labels[n] = names[n, best]
    return labels
