"""Corrective learning: a network that weighs each voxel's candidate labels again, on the scan's grid.

The patch model sees tissue through a warp and a few latents. The network sees each label's probability
map over the scan's own folds, and learns from out-of-fold predictions where the two disagree. All labels
share it. Given their identity, it would learn the few training brains by heart.

The idea is that of Wang and Yushkevich (2013), doi:10.3389/fninf.2013.00027, with another learner.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.corrector.candidates import FEATURES, TISSUES, Candidates, CorrectorInput
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import CANDIDATES, CERTAIN, LabelProbabilities
from bids_fil.network.network import Network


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
        return cls(profiles, Network.from_arrays(arrays, "corrector", inputs=FEATURES, outputs=1))

    def correct(self, fractions: Volume, probabilities: LabelProbabilities) -> None:
        """Correct the probabilities in place. They lie on the grid of the tissue's ``fractions``."""
        candidates = Candidates(
            CorrectorInput(fractions.data, probabilities.labels, probabilities.probability)
        )
        labels, probability = (
            part.reshape(-1, CANDIDATES) for part in (probabilities.labels, probabilities.probability)
        )

        def keep(rows: slice, scores: Floats) -> None:
            """A node's features come from its own voxel, so no later node sees this."""
            _reorder(candidates.places[rows], candidates.weigh(scores, rows), labels, probability)

        self.network.apply(candidates.nodes, partial(candidates.describe, self.profiles), keep)


@serial
def _reorder(places: Array, weighed: Floats, labels: Array, probability: Array) -> None:
    """Store the new probabilities, likeliest first."""
    for n in range(len(places)):
        voxel, rank = places[n] // CANDIDATES, places[n] % CANDIDATES
        label, p = labels[voxel, rank], np.uint16(weighed[n] * CERTAIN)
        if rank == 0:
            probability[voxel] = 0
        while rank and probability[voxel, rank - 1] < p:
            labels[voxel, rank], probability[voxel, rank] = (
                labels[voxel, rank - 1],
                probability[voxel, rank - 1],
            )
            rank -= 1
        labels[voxel, rank], probability[voxel, rank] = label, p
