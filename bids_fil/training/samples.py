"""Training scans in template space, kept on disk, and the shifted and mirrored samples of them."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fil.fil.layout import UNLABELLED, Layout, Slab
from bids_fil.image.grid import Array
from bids_fil.model.settings import TrainingSettings

_MOST_SAMPLES = 900  # bounds time and memory; many scans need fewer shifts of each


@dataclass(frozen=True)
class Warped:
    """The .npy files of one scan in template space."""

    tissue: Path
    labels: Path | None


def choose_shifts(count: int, radius: float, rng: np.random.Generator) -> Array:
    """Return no shift, then ``count // 2`` opposite pairs of whole-voxel shifts, which have no drift."""
    reach = int(radius)
    ball = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach
    ball = ball[np.linalg.norm(ball, axis=1) <= radius]
    half = rng.permutation(ball[: len(ball) // 2])[: count // 2]
    return np.vstack([[0, 0, 0], np.stack([half, -half], axis=1).reshape(-1, 3)])


class Samples:
    """Reads a few planes of every scan at a time, so that memory does not depend on their number."""

    def __init__(self, scans: Sequence[Warped], mirror: Array | None, settings: TrainingSettings) -> None:
        """Each shift has the Gaussian weight of Yan et al.'s Section 2.2.4."""
        self.scans, self.mirror = scans, mirror
        self.sides = 1 if mirror is None else 2
        self.reach = int(settings.shift_radius)
        count = max(min(settings.shifts, _MOST_SAMPLES // (len(scans) * self.sides)), 1)
        rng = np.random.default_rng(settings.seed)
        rows, weights, labelled = [], [], []
        for index, scan in enumerate(scans):
            shifts = choose_shifts(count, settings.shift_radius, rng)
            gaussian = np.exp(-0.5 * (shifts**2).sum(axis=1) / settings.shift_sd**2)
            for (x, y, z), weight in zip(shifts, gaussian / gaussian.sum(), strict=True):
                for side in range(self.sides):
                    rows.append((index * self.sides + side, -x if side else x, y, z))
                    weights.append(weight)
                    labelled.append(scan.labels is not None)
        self._rows = np.array(rows, np.int64)
        self.weights, self.labelled = np.array(weights, np.float32), np.array(labelled)
        self.unshifted: Array = np.abs(self._rows[:, 1:]).sum(axis=1) == 0
        self._shape = np.load(scans[0].tissue, mmap_mode="r").shape

    def only(self, scans: Sequence[int]) -> tuple[Samples, Array]:
        """Return the samples of the scans at these ascending positions, and their own positions here."""
        scan, side = np.divmod(self._rows[:, 0], self.sides)
        kept, part = np.flatnonzero(np.isin(scan, scans)), copy(self)
        part.scans, part._rows = [self.scans[n] for n in scans], self._rows[kept]
        part._rows[:, 0] = np.searchsorted(scans, scan[kept]) * self.sides + side[kept]
        part.weights, part.labelled, part.unshifted = (
            values[kept] for values in (self.weights, self.labelled, self.unshifted)
        )
        return part, kept

    def layout(self, size: int) -> Layout:
        """Lay patches wherever some scan has a label."""
        shape = self._shape[:3]
        used = np.zeros(shape, bool)
        for scan in self.scans:
            if scan.labels is not None:
                labels = np.load(scan.labels)
                used |= (labels != 0) & (labels != UNLABELLED)
        if self.mirror is not None:
            used = (used | used[::-1])[: shape[0] // 2]
        blocks = used.reshape([n for length in used.shape for n in (length // size, size)]).any(
            axis=(1, 3, 5)
        )
        return Layout(shape, size, np.argwhere(blocks).astype(np.int16), self.mirror is not None)

    def slab(self, start: int, size: int) -> Slab:
        last = self._shape[0] - 1
        planes = np.clip(np.arange(start - self.reach, start + size + self.reach), 0, last)
        tissue = np.empty((len(self.scans), self.sides, len(planes), *self._shape[1:]), np.uint8)
        labels = np.full(tissue.shape[:-1], UNLABELLED, np.uint16)
        for index, scan in enumerate(self.scans):
            for side, wanted in enumerate([planes, last - planes][: self.sides]):
                np.take(np.load(scan.tissue, mmap_mode="r"), wanted, 0, tissue[index, side], "clip")
                if scan.labels is not None:
                    np.take(np.load(scan.labels, mmap_mode="r"), wanted, 0, labels[index, side], "clip")
        if self.mirror is not None:
            partner = np.full(UNLABELLED + 1, UNLABELLED, np.uint16)
            partner[: len(self.mirror)] = self.mirror
            for mirrored in labels[:, 1]:
                mirrored[:] = partner[mirrored]
        rows = self._rows + np.array([0, self.reach - start, 0, 0])
        return Slab(tissue.reshape(-1, *tissue.shape[2:]), labels.reshape(-1, *labels.shape[2:]), rows)
