"""Corrective learning: a network that weighs each voxel's candidate labels again, on the scan's grid.

The patch model sees tissue through a warp and a few latents. The network sees each label's probability
map over the scan's own folds, and learns from out-of-fold predictions where the two disagree. All labels
share it. Given their identity, it would learn the few training brains by heart.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import CANDIDATES, CERTAIN, SparseLabels
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.network.optimise import Exercise, optimise

TISSUES = 8
FEATURES = 3 * TISSUES + 8
_LEAST = int(0.002 * CERTAIN)  # a less likely label is no candidate
_DILATIONS = (1, 2, 4, 2, 1, 1)
_TRUST = 0.6  # of the learned scores; in full they are as accurate, but follow the noise of each scan
_PIECE = 28  # voxels along each edge of an exercise
_PROFILE_LEVELS = 4  # rounds profiles, so that like regions look the same


@dataclass(frozen=True, eq=False)
class Guess:
    """C-contiguous arrays over one box of voxels."""

    tissue: Array  # uint8 shares of the `TISSUES`, in 255ths
    labels: Array  # as in `SparseLabels`
    probability: Array


@dataclass(frozen=True, eq=False)
class Corrector:
    profiles: Floats  # for each label, the tissue that it mostly lies on
    network: Network

    def to_arrays(self) -> dict[str, Array]:
        return {"corrector.profiles": self.profiles, **self.network.to_arrays("corrector")}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Corrector:
        profiles = arrays["corrector.profiles"].astype(np.float32)
        if profiles.shape[1:] != (TISSUES,):
            raise ValueError("the corrector does not fit the tissues")
        return cls(profiles, Network.from_arrays(arrays, "corrector", FEATURES, 1))

    def correct(self, shares: Volume, guess: SparseLabels) -> None:
        """Replace the probabilities of ``guess``, which lies on the grid of the tissue's ``shares``."""
        candidates = Candidates(Guess(shares.data, guess.labels, guess.probability))
        scores = self.network(candidates.nodes, partial(candidates.describe, self.profiles))
        labels, probability = (part.reshape(-1, CANDIDATES) for part in (guess.labels, guess.probability))
        _reorder(candidates.places, candidates.weigh(scores), labels, probability)


class Candidates:
    """A node for each likely label of each voxel that has tissue and more than one of them."""

    def __init__(self, guess: Guess) -> None:
        self.guess = guess
        counts = np.empty(guess.labels.shape[:3], np.uint8)
        self._probability = guess.probability.reshape(-1)
        self.places = _select(self._probability, guess.tissue.reshape(-1, TISSUES), counts.reshape(-1))
        self.nodes = Nodes(counts, guess.labels.reshape(-1)[self.places])

    def describe(self, profiles: Floats, rows: slice) -> Floats:
        places, guess = self.places[rows], self.guess
        out = np.empty((len(places), FEATURES), np.float32)
        tissue = guess.tissue.reshape(-1, TISSUES)
        _describe(places, guess.labels.reshape(-1), self._probability, tissue, profiles, out)
        return out

    def weigh(self, scores: Floats) -> Floats:
        """Return each node's probability, after adding the network's score to its logarithm."""
        shares = self._probability[self.places] * np.exp(scores[:, 0].clip(-30, 30))
        _normalise(self.places, shares)
        return shares


def train_corrector(
    cases: Sequence[tuple[Guess, Array]],
    mirror: Array,
    steps: int,
    seed: int,
    progress: Callable[[float], None],
) -> Corrector:
    """Learn from guesses and their true labels. A label and its ``mirror`` share a profile."""
    sums, centres = np.zeros((len(mirror), TISSUES)), []
    for guess, truth in cases:
        doubtful = np.flatnonzero(guess.probability[..., 1] >= _LEAST)[::7]
        centres.append(doubtful if len(doubtful) else np.zeros(1, int))
        np.add.at(sums, truth.reshape(-1)[doubtful], guess.tissue.reshape(-1, TISSUES)[doubtful])
    sums += sums[mirror]
    profiles = np.rint(_PROFILE_LEVELS * sums / (sums.sum(axis=1, keepdims=True) + 1)) / _PROFILE_LEVELS
    corrector = Corrector(
        profiles.astype(np.float32), Network.start(FEATURES, _DILATIONS, 1, np.random.default_rng(seed))
    )

    def draw(rng: np.random.Generator) -> Exercise:
        case = int(rng.integers(len(cases)))
        guess, truth = cases[case]
        corner = np.array(np.unravel_index(rng.choice(centres[case]), truth.shape)) - _PIECE // 2
        box = tuple(slice(max(at, 0), at + _PIECE) for at in corner)
        flip = rng.choice([-1, 1])  # left and right only: the errors differ between the other directions

        def cut(data: Array) -> Array:
            return np.ascontiguousarray(data[box][::flip])

        candidates = Candidates(Guess(cut(guess.tissue), cut(guess.labels), cut(guess.probability)))
        voxels = candidates.places // CANDIDATES
        right = candidates.nodes.names == cut(truth).reshape(-1)[voxels]
        usable = (np.bincount(voxels, right) > 0)[voxels]
        return Exercise(
            candidates.nodes,
            candidates.describe(corrector.profiles, slice(None)),
            lambda scores: ((candidates.weigh(scores) - right) * usable)[:, None],
        )

    optimise(corrector.network, draw, steps, seed, progress)
    corrector.network.head[:] *= _TRUST
    return corrector


@serial
def _select(probability: Array, tissue: Array, counts: Array) -> Array:
    """Count each voxel's nodes, and return their flat indices among all candidates."""
    for voxel in range(len(counts)):
        count = 0
        for rank in range(CANDIDATES):
            count += probability[voxel * CANDIDATES + rank] >= _LEAST
        counts[voxel] = count if count > 1 and tissue[voxel].sum() > 127 else 0
    places, n = np.empty(counts.sum(), np.int32), 0
    for voxel in range(len(counts)):
        for rank in range(counts[voxel]):
            places[n] = voxel * CANDIDATES + rank
            n += 1
    return places


@serial
def _describe(
    places: Array, labels: Array, probability: Array, tissue: Array, profiles: Floats, out: Floats
) -> None:
    """Write the tissue, the label's profile and its rivals' mean profile, and how likely it is."""
    for n in range(len(places)):
        place, voxel = places[n], places[n] // CANDIDATES
        label, share = labels[place], np.float32(probability[place]) / CERTAIN
        rivals = alike = best = fit = np.float32(0)
        for t in range(TISSUES):
            out[n, t] = np.float32(tissue[voxel, t]) * np.float32(2 / 255)
            out[n, TISSUES + t], out[n, 2 * TISSUES + t] = profiles[label, t], 0
            fit += out[n, t] * profiles[label, t]
        for other in range(voxel * CANDIDATES, (voxel + 1) * CANDIDATES):
            if other != place:
                weight, overlap = np.float32(probability[other]) / CERTAIN, np.float32(0)
                for t in range(TISSUES):
                    out[n, 2 * TISSUES + t] += weight * profiles[labels[other], t]
                    overlap += min(profiles[labels[other], t], profiles[label, t])
                rivals, best = rivals + weight, max(best, weight)
                alike += weight if overlap > 0.6 else np.float32(0)
        their_fit = np.float32(0)
        for t in range(TISSUES):
            out[n, 2 * TISSUES + t] /= rivals
            their_fit += out[n, t] * out[n, 2 * TISSUES + t]
        at = 3 * TISSUES
        out[n, at], out[n, at + 1], out[n, at + 2] = 1, 2 * share, np.log(share / best) / 3
        # Among labels of one tissue the odds run smoothly across its borders.
        out[n, at + 3], out[n, at + 4] = 2 * share / (share + alike) - 1, 2 * alike
        out[n, at + 5] = np.log(share / (alike + np.float32(0.002))) / 3
        out[n, at + 6], out[n, at + 7] = fit, their_fit


@serial
def _normalise(places: Array, shares: Floats) -> None:
    """Make the shares of each voxel sum to one."""
    end, total = len(places), np.float32(0)
    for n in range(len(places) - 1, -1, -1):
        total += shares[n]
        if places[n] % CANDIDATES == 0:
            for other in range(n, end):
                shares[other] /= total
            end, total = n, np.float32(0)


@serial
def _reorder(places: Array, shares: Floats, labels: Array, probability: Array) -> None:
    """Store the shares, likeliest first."""
    for n in range(len(places)):
        voxel, rank = places[n] // CANDIDATES, places[n] % CANDIDATES
        label, share = labels[voxel, rank], np.uint16(shares[n] * CERTAIN)
        if rank == 0:
            probability[voxel] = 0
        while rank and probability[voxel, rank - 1] < share:
            labels[voxel, rank], probability[voxel, rank] = (
                labels[voxel, rank - 1],
                probability[voxel, rank - 1],
            )
            rank -= 1
        labels[voxel, rank], probability[voxel, rank] = label, share
