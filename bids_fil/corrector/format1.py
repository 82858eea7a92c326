"""The corrector of models in format 1: a perceptron on each voxel's tissue and the labels around it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.compiled.threads import in_chunks
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import CANDIDATES, CERTAIN, LabelProbabilities
from bids_fil.image.smooth import smooth
from bids_fil.tissue.classes import HAS_DATA

_SURE = 0.995  # voxels whose best label is likelier than this are left alone
_SCALES = (1.0, 2.5)  # mm; Gaussians under which the tissue is seen too
_RADII = (1, 2, 4, 6)  # voxels; shells on which the labels are counted
_CHUNK = 4096

_STAR = np.array([s for s in np.ndindex(3, 3, 3) if np.abs(np.subtract(s, 1)).sum() in (1, 3)]) - 1
_SHELLS = np.array(
    [np.rint(_STAR * r / np.linalg.norm(_STAR, axis=1, keepdims=True)) for r in _RADII], np.int64
)


@dataclass(frozen=True, eq=False)
class Features:
    """What the network sees of some voxels."""

    tissue: Floats  # (n, features)
    labels: Array  # (n, CANDIDATES)
    support: Floats  # (n, CANDIDATES, features); the first is the patch model's log probability


class Describer:
    """Turns the voxels of one scan into `Features`. Its tissue is in the view that the patch model sees."""

    def __init__(self, tissue: Volume, probabilities: LabelProbabilities) -> None:
        self.probabilities = probabilities
        self.views = [tissue.data, *(smooth(tissue, sigma).data for sigma in _SCALES)]
        self.uncertain = np.flatnonzero(
            (probabilities.probability[..., 0] < _SURE * CERTAIN) & (tissue.data[..., HAS_DATA] > 0.5)
        )

    def __call__(self, voxels: Array) -> Features:
        channels = self.views[0].shape[-1]
        tissue = np.hstack([view.reshape(-1, channels).take(voxels, axis=0) for view in self.views])
        support = np.empty((len(voxels), CANDIDATES, 2 + 2 * len(_RADII)), np.float32)
        _support(
            self.probabilities.labels, self.probabilities.probability, self.views[0], voxels, _SHELLS, support
        )
        return Features(
            tissue, self.probabilities.labels.reshape(-1, CANDIDATES).take(voxels, axis=0), support
        )


@dataclass(frozen=True, eq=False)
class PerceptronCorrector:
    """Two hidden layers, shared by all candidates, add a score to each one's log probability."""

    profiles: Floats  # a row for each label
    from_tissue: Floats
    from_candidate: Floats
    hidden: Floats
    hidden_bias: Floats
    score: Floats

    def to_arrays(self) -> dict[str, Array]:
        return {
            "corrector.profiles": self.profiles,
            "corrector.from_tissue": self.from_tissue,
            "corrector.from_candidate": self.from_candidate,
            "corrector.hidden": self.hidden,
            "corrector.hidden_bias": self.hidden_bias,
            "corrector.score": self.score,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> PerceptronCorrector:
        return cls(
            profiles=arrays["corrector.profiles"],
            from_tissue=arrays["corrector.from_tissue"],
            from_candidate=arrays["corrector.from_candidate"],
            hidden=arrays["corrector.hidden"],
            hidden_bias=arrays["corrector.hidden_bias"],
            score=arrays["corrector.score"],
        )

    def weigh(self, features: Features) -> Floats:
        """Return the candidates' probabilities."""
        rivals = features.labels[:, [1, *[0] * (CANDIDATES - 1)]]
        parts = [
            features.support,
            self.profiles.take(features.labels, axis=0),
            self.profiles.take(rivals, axis=0),
        ]
        inputs = np.concatenate(parts, axis=-1).reshape(features.labels.size, -1)
        first = inputs @ self.from_candidate
        first.reshape(len(features.labels), CANDIDATES, -1)[:] += (features.tissue @ self.from_tissue)[
            :, None
        ]
        second = np.maximum(first, 0, out=first) @ self.hidden
        second += self.hidden_bias
        logits = (np.maximum(second, 0, out=second) @ self.score).reshape(-1, CANDIDATES)
        logits += np.where(features.support[..., 1] > 0, 4 * features.support[..., 0], np.float32(-np.inf))
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def correct(self, fractions: Volume, probabilities: LabelProbabilities) -> None:
        """Correct the probabilities in place. They lie on the tissue's grid."""
        tissue = fractions.data * np.float32(1 / 255)
        tissue[..., HAS_DATA] = fractions.data.any(axis=-1)
        describe = Describer(Volume(tissue, fractions.grid), probabilities)
        labels, probability = np.empty((2, len(describe.uncertain), CANDIDATES), np.uint16)

        def update(rows: slice) -> None:
            features = describe(describe.uncertain[rows])
            weighed = self.weigh(features)
            order = np.argsort(-weighed, axis=1, kind="stable")
            labels[rows] = np.take_along_axis(features.labels, order, axis=1)
            probability[rows] = np.take_along_axis(weighed, order, axis=1) * CERTAIN

        in_chunks(update, len(labels), _CHUNK)
        probabilities.put(describe.uncertain, labels, probability)


@serial
def _support(
    labels: Array, probability: Array, tissue: Floats, voxels: Array, shells: Array, out: Floats
) -> None:
    """Write each candidate's probability at the voxel, and its mean on each shell.

    A second mean counts each voxel of the shell by how like the centre's its tissue is.
    """
    nx, ny, nz, channels = tissue.shape
    label_ids, flat_probability = labels.reshape(-1, CANDIDATES), probability.reshape(-1, CANDIDATES)
    fractions = tissue.reshape(-1, channels)
    sums = np.empty((2, CANDIDATES), np.float32)
    for n in range(len(voxels)):
        own = np.uint64(voxels[n])
        x, y, z = voxels[n] // (ny * nz), voxels[n] // nz % ny, voxels[n] % nz
        for c in range(CANDIDATES):
            out[n, c, 1] = np.float32(flat_probability[own, c]) / CERTAIN
            out[n, c, 0] = np.log(out[n, c, 1] + np.float32(1e-4)) / 4
        for s in range(len(shells)):
            sums[:] = 0
            likeness = np.float32(0.1)
            for t in range(shells.shape[1]):
                i, j = min(max(x + shells[s, t, 0], 0), nx - 1), min(max(y + shells[s, t, 1], 0), ny - 1)
                other = np.uint64((i * ny + j) * nz + min(max(z + shells[s, t, 2], 0), nz - 1))
                like = np.float32(0)
                for k in range(channels - 1):
                    like += fractions[own, k] * fractions[other, k]
                likeness += like
                for c in range(CANDIDATES):
                    mass = 0
                    for d in range(CANDIDATES):
                        mass += flat_probability[other, d] * (label_ids[other, d] == label_ids[own, c])
                    sums[0, c] += np.float32(mass)
                    sums[1, c] += np.float32(mass) * like
            for c in range(CANDIDATES):
                out[n, c, 2 + 2 * s] = np.sqrt(sums[0, c] / np.float32(CERTAIN * shells.shape[1]))
                out[n, c, 3 + 2 * s] = np.sqrt(sums[1, c] / (np.float32(CERTAIN) * likeness))
