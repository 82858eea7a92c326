"""How well two label maps agree."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from nibabel.affines import from_matvec

from bids_fil.image.grid import Affine, Array, Grid, Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import grid_points

_PLANES = 16  # at a time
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
    in_first, in_second, in_both = (
        _count(first),
        _count(second),
        _count(first[first == second]),
    )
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
    # With a rim of `OUTSIDE`, which is the lowest value and so has the id that stands for the background.
    rimmed = np.pad(labels.data.astype(np.int32), 1, constant_values=OUTSIDE)
    values = np.unique(rimmed)
    moved = Grid(rimmed.shape, labels.grid.affine @ from_matvec(np.eye(3), [-1, -1, -1]))
    votes = LabelProbabilities.certain(np.searchsorted(values, rimmed), moved)
    resliced, target = np.empty(grid.shape, np.int32), grid.moved(motion)
    for x in range(0, grid.shape[0], _PLANES):
        slab = target.crop([slice(x, x + _PLANES), slice(None), slice(None)])
        resliced[x : x + _PLANES] = values[votes.sample(grid_points(slab))[0][:, 0]].reshape(slab.shape)
    return resliced
