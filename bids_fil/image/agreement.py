"""How well two label maps agree."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numba import prange

from bids_fil.compiled.decorators import kernel
from bids_fil.image.grid import Affine, Array, Grid, Volume

OUTSIDE = -1  # marks voxels that a resliced map does not cover


def dice_by_region(first: Array, second: Array, indices: Iterable[int]) -> dict[int, float]:
    """Return the Dice coefficient of each region that ``first``, the reference, holds.

    Voxels that are ``OUTSIDE`` either map do not count.

    >>> dice_by_region(np.array([7, 7, 7, 7]), np.array([7, 0, 9, OUTSIDE]), [7, 9])
    {7: 0.5}
    """
    if first.shape != second.shape:
        raise ValueError(f"expected label maps of one shape, got {first.shape} and {second.shape}")
    counted = ((first > 0) | (second > 0)) & (first != OUTSIDE) & (second != OUTSIDE)
    first, second = first[counted], second[counted]
    in_first, in_second, in_both = _count(first), _count(second), _count(first[first == second])
    return {
        int(index): 2 * in_both.get(index, 0) / (in_first[index] + in_second.get(index, 0))
        for index in indices
        if index in in_first
    }


def _count(labels: Array) -> dict[int, int]:
    """Count by sorting, whose cost does not grow with the label numbers as that of ``bincount`` does."""
    values, counts = np.unique(labels, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def reslice_labels(labels: Volume, grid: Grid, motion: Affine) -> Array:
    """Return a label map on another grid, as int32, with ``OUTSIDE`` where it has no data.

    ``motion`` maps the world of ``grid`` to that of ``labels``. The interpolation is by partial volume: the
    eight nearest voxels vote with trilinear weights.
    """
    resliced = np.empty(grid.shape, np.int32)
    _vote(np.ascontiguousarray(labels.data, np.int32), labels.grid.inverse @ motion @ grid.affine, resliced)
    return resliced


@kernel
def _vote(labels: Array, to_voxel: Affine, resliced: Array) -> None:
    nx, ny, nz = labels.shape
    for i in prange(resliced.shape[0]):
        votes, weights = np.empty(8, np.int32), np.empty(8)
        for j in range(resliced.shape[1]):
            for k in range(resliced.shape[2]):
                x = to_voxel[0, 0] * i + to_voxel[0, 1] * j + to_voxel[0, 2] * k + to_voxel[0, 3]
                y = to_voxel[1, 0] * i + to_voxel[1, 1] * j + to_voxel[1, 2] * k + to_voxel[1, 3]
                z = to_voxel[2, 0] * i + to_voxel[2, 1] * j + to_voxel[2, 2] * k + to_voxel[2, 3]
                x0, y0, z0 = math.floor(x), math.floor(y), math.floor(z)
                candidates = 0
                for corner in range(8):
                    a, b, c = x0 + (corner >> 2), y0 + (corner >> 1 & 1), z0 + (corner & 1)
                    label = labels[a, b, c] if 0 <= a < nx and 0 <= b < ny and 0 <= c < nz else OUTSIDE
                    slot = 0
                    while slot < candidates and votes[slot] != label:
                        slot += 1
                    if slot == candidates:
                        votes[slot], weights[slot] = label, 0.0
                        candidates += 1
                    weights[slot] += (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
                winner = 0
                for slot in range(1, candidates):
                    if weights[slot] > weights[winner]:
                        winner = slot
                resliced[i, j, k] = votes[winner]
