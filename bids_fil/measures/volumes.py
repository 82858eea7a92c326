"""Each region's volume: the integral of its probability."""

from __future__ import annotations

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import CANDIDATES, LabelProbabilities


def expected_volumes(probabilities: LabelProbabilities, weights: Volume, count: int) -> Array:
    """Return the mm3 of each of ``count`` label ids, with a weight for each voxel of their common grid.

    Counting the voxels of the label map would add the noise of each choice, most of all in thick slices.
    """
    sums = np.zeros(count)
    rows = (-1, CANDIDATES)
    _integrate(
        probabilities.labels.reshape(rows),
        probabilities.probability.reshape(rows),
        weights.data.reshape(-1),
        sums,
    )
    return sums * probabilities.grid.voxel_volume


@serial
def _integrate(label_ids: Array, probability: Array, weights: Floats, sums: Array) -> None:
    for n in range(len(label_ids)):
        if weights[n]:
            total = 0.0  # a little under one, since the least likely labels are not kept
            for rank in range(CANDIDATES):
                total += probability[n, rank]
            for rank in range(CANDIDATES):
                sums[label_ids[n, rank]] += weights[n] * probability[n, rank] / max(total, 1)
