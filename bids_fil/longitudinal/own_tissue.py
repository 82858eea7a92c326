"""Let a session's own tissue choose between the labels that it shares with the others."""

from __future__ import annotations

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.compiled.threads import in_chunks
from bids_fil.image.grid import Array, Floats
from bids_fil.image.probabilities import CANDIDATES, keep_likeliest

_FLOOR = 0.05 * 255  # so that no tissue rules a label out


def with_own_tissue(labels: Array, probability: Array, mean: Floats, own: Array) -> tuple[Array, Array]:
    """Weigh each candidate by how much better the session's tissue suits it than the mean's does.

    All have a row for each voxel, and tissue is in 255ths. A label suits the tissue that it mostly lies on.
    """
    count = int(labels.max(initial=0)) + 1

    def sums(rows: slice) -> Array:
        return np.column_stack([np.bincount(labels[rows, 0], column, count) for column in mean[rows].T])

    profiles = sum(in_chunks(sums, len(labels)), np.zeros((count, mean.shape[1]))).astype(np.float32)
    profiles /= profiles.sum(axis=1, keepdims=True) + 1
    out = np.empty((2, *labels.shape), np.uint16)
    _weigh(labels, probability.astype(np.float32, copy=False), mean, own, profiles, out[0], out[1])
    return out[0], out[1]


@kernel
def _weigh(
    part: Part,
    labels: Array,
    probability: Floats,
    mean: Floats,
    own: Array,
    profiles: Floats,
    out_labels: Array,
    out_probability: Array,
) -> None:
    weighed = np.empty(CANDIDATES, np.float32)
    for n in share_of(part, len(labels)):
        total = np.float32(1e-6)
        for rank in range(CANDIDATES):
            after = before = np.float32(_FLOOR)
            for t in range(profiles.shape[1]):
                after += profiles[labels[n, rank], t] * own[n, t]
                before += profiles[labels[n, rank], t] * mean[n, t]
            weighed[rank] = probability[n, rank] * after / before
            total += weighed[rank]
        for rank in range(CANDIDATES):
            weighed[rank] /= total
        keep_likeliest(labels[n], weighed, CANDIDATES, out_labels, out_probability, n)
