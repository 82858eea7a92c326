"""Label probabilities, kept as the few most likely labels of each voxel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.compiled.decorators import Number, Part, inline, kernel, share_of
from bids_fil.compiled.threads import fill_planes
from bids_fil.image.grid import Array, Floats, Grid
from bids_fil.image.resample import check_shape, scatter_rows
from bids_fil.image.trilinear import apply_matrix, cell_at, corner_weight, matrix32, read_point, within

CANDIDATES = 4
CERTAIN = 65535  # a probability of one
_WEIGHTLESS = np.float32(1e-5 / CERTAIN)  # as all corners but one are, where two grids coincide
_KEY_UNIT = np.float32(2**40)
_LABELS = 1 << 16
_CENTRE = np.zeros((1, 3), np.float32)


@dataclass(frozen=True, eq=False)
class LabelProbabilities:
    """Both arrays are uint16 of shape (*grid.shape, candidates), most likely first. Label 0 is background."""

    labels: Array
    probability: Array  # in units of 1 / CERTAIN
    grid: Grid

    @classmethod
    def background(cls, grid: Grid) -> LabelProbabilities:
        labels, probability = np.zeros((2, *grid.shape, CANDIDATES), np.uint16)
        fill_planes(probability[..., 0], lambda _: CERTAIN)
        return cls(labels, probability, grid)

    @classmethod
    def certain(cls, label_map: Array, grid: Grid) -> LabelProbabilities:
        labels = np.ascontiguousarray(label_map, np.uint16)[..., None]
        return cls(labels, np.full_like(labels, CERTAIN), grid)

    @classmethod
    def at(cls, grid: Grid, voxels: Array, labels: Array, probability: Array) -> LabelProbabilities:
        """Return these candidates at the voxels with these flat indices, and the background elsewhere."""
        out = cls.background(grid)
        out.put(voxels, labels, probability)
        return out

    def put(self, voxels: Array, labels: Array, probability: Array) -> None:
        for target, values in (self.labels, labels), (self.probability, probability):
            scatter_rows(target.reshape(-1, CANDIDATES), voxels, values)

    def sample(self, points: Floats, offsets: Floats = _CENTRE) -> tuple[Array, Array]:
        """Interpolate each label's probability, and average it over ``offsets`` (mm) from each point.

        Returns the labels and probabilities of the likeliest, each (n, CANDIDATES). All is background
        outside the grid.
        """
        check_shape(self.grid)
        labels, probability = np.zeros((2, len(points), CANDIDATES), np.uint16)
        steps = np.ascontiguousarray(offsets @ self.grid.inverse[:3, :3].T, np.float32)
        to_voxel = matrix32(self.grid.inverse)
        _vote(self.labels, self.probability, to_voxel, points, steps, labels, probability)
        return labels, probability


def blend_candidates(mean: tuple[Array, Array], new: tuple[Array, Array], fraction: float) -> None:
    """Move ``mean`` by ``fraction`` towards ``new``. Both were sampled at the same points."""
    _blend(*mean, *new, fraction)


@inline
def _tally(label_ids: Array, by_label: Floats, count: int, label: Number, weight: Number) -> int:
    """Add to a label's total, and list the label if it is new. A search would mispredict its branches."""
    before = by_label[np.uint64(label)]
    label_ids[np.uint64(count)], by_label[np.uint64(label)] = label, before + weight
    return count + ((before == 0) & (weight > 0))


@inline
def _collect(label_ids: Array, by_label: Floats, count: int, totals: Floats) -> None:
    """Move the totals of the listed labels to ``totals``, which leaves ``by_label`` empty."""
    for slot in range(count):
        totals[slot], by_label[label_ids[slot]] = by_label[label_ids[slot]], 0


@inline
def keep_likeliest(
    label_ids: Array, totals: Floats, count: int, labels: Array, probability: Array, n: int
) -> None:
    """Write the largest of ``totals[:count]``, which are probabilities, to row ``n`` of the results."""
    # A key holds the total above the slot, so an insertion sort needs no branch. Of equals, the first wins.
    first = second = third = fourth = 0
    for slot in range(count):
        key = int(totals[slot] * _KEY_UNIT) << 16 | (0xFFFF - slot)
        first, key = max(first, key), min(first, key)
        second, key = max(second, key), min(second, key)
        third, key = max(third, key), min(third, key)
        fourth = max(fourth, key)
    for rank, key in enumerate((first, second, third, fourth)):
        best, row = np.uint64(0xFFFF - (key & 0xFFFF) if key else 0), np.uint64(n)
        labels[row, rank] = label_ids[best] * (key > 0)
        probability[row, rank] = min(totals[best] * np.float32(CERTAIN) + np.float32(0.5), CERTAIN) * (
            key > 0
        )


@kernel
def _vote(
    part: Part,
    labels: Array,
    probability: Array,
    to_voxel: Floats,
    points: Floats,
    steps: Floats,
    out_labels: Array,
    out_probability: Array,
) -> None:
    _, ny, nz, depth = labels.shape
    flat_labels, flat_probability = labels.reshape(-1), probability.reshape(-1)
    fraction, unit = np.float32(1 / len(steps)), np.float32(1 / len(steps) / CERTAIN)
    label_ids = np.empty(8 * depth * len(steps) + 1, np.uint16)
    totals, by_label = np.empty(len(label_ids), np.float32), np.zeros(_LABELS + 8 * CANDIDATES, np.float32)
    for n in share_of(part, len(points)):
        centre, count = apply_matrix(to_voxel, read_point(points, n)), 0
        for s in range(len(steps)):
            point = centre + read_point(steps, s)
            if not within(labels.shape, point):
                count = _tally(label_ids, by_label, count, 0, fraction)
                continue
            cell = cell_at(labels.shape, point)
            first, sure = cell.voxel * depth, True
            for corner in range(8):
                at = first + (((corner >> 2) * ny + ((corner >> 1) & 1)) * nz + (corner & 1)) * depth
                sure &= flat_probability[np.uint64(at)] == CERTAIN
                sure &= flat_labels[np.uint64(at)] == flat_labels[np.uint64(first)]
            if sure:  # as most of the background is
                count = _tally(label_ids, by_label, count, flat_labels[np.uint64(first)], fraction)
                continue
            for corner in range(8):
                a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
                weight = corner_weight(cell, a, b, c) * unit
                if weight < _WEIGHTLESS:
                    continue
                at = first + ((a * ny + b) * nz + c) * depth
                for rank in range(depth):
                    label, mass = flat_labels[np.uint64(at + rank)], flat_probability[np.uint64(at + rank)]
                    # Empty ranks go to places of their own: skipping them would mispredict.
                    label = np.int64(label) if mass else _LABELS + corner * CANDIDATES + rank
                    count = _tally(label_ids, by_label, count, label, weight * np.float32(mass))
        _collect(label_ids, by_label, count, totals)
        keep_likeliest(label_ids, totals, count, out_labels, out_probability, n)


@kernel
def _blend(
    part: Part, labels: Array, probability: Array, new_labels: Array, new_probability: Array, fraction: float
) -> None:
    old, new = np.float32((1 - fraction) / CERTAIN), np.float32(fraction / CERTAIN)
    label_ids, totals = np.empty(2 * CANDIDATES, np.uint16), np.empty(2 * CANDIDATES, np.float32)
    by_label = np.zeros(_LABELS, np.float32)
    for n in share_of(part, len(labels)):
        count = 0
        for rank in range(CANDIDATES):
            if probability[n, rank]:
                count = _tally(label_ids, by_label, count, labels[n, rank], old * probability[n, rank])
            if new_probability[n, rank]:
                count = _tally(
                    label_ids, by_label, count, new_labels[n, rank], new * new_probability[n, rank]
                )
        _collect(label_ids, by_label, count, totals)
        keep_likeliest(label_ids, totals, count, labels, probability, n)
