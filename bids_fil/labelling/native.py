"""Bring results from the working grid to the voxels of the scan itself."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid, Volume, transform_points
from bids_fil.image.probabilities import CANDIDATES, LabelProbabilities
from bids_fil.image.resample import box_blur, grid_points, sample, to_bytes
from bids_fil.image.smooth import blur

_CHUNK = 1 << 19  # voxels; a 0.5 mm scan has too many to hold all their positions


def likeliest_on_grid(grid: Grid, probabilities: LabelProbabilities) -> tuple[Array, Array]:
    """Return each voxel's likeliest label, and 255 times its probability averaged over the voxel."""
    labels, confidence = np.zeros(grid.shape, np.uint16), np.full(grid.shape, 255, np.uint8)
    for box, label_ids, probability in candidates_on_grid(grid, probabilities):
        labels[box], confidence[box] = label_ids[..., 0], probability[..., 0] >> 8
    return labels, confidence


def candidates_on_grid(
    grid: Grid, probabilities: LabelProbabilities
) -> Iterator[tuple[tuple[slice, ...], Array, Array]]:
    """Yield boxes of ``grid``, with each voxel's likeliest labels and their mean probabilities."""
    counts = np.rint(1 / grid.steps_of(probabilities.grid)).clip(1, 8).astype(int)
    inside = np.array(list(itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts))))
    offsets = (inside @ grid.affine[:3, :3].T).astype(np.float32)
    for box, points in _blocks(grid, probabilities.grid):
        label_ids, probability = probabilities.sample(points, offsets)
        shape = (*(axis.stop - axis.start for axis in box), CANDIDATES)
        yield box, label_ids.reshape(shape), probability.reshape(shape)


def fractions_on_grid(grid: Grid, fractions: Volume) -> Array:
    """Return (channels, *grid.shape) uint8: 255 times each voxel's mean fraction."""
    sigma = box_blur(fractions.grid, grid)
    averaged = Volume(blur(fractions.data, sigma), fractions.grid) if sigma.max() > 0.1 else fractions
    out = np.zeros((fractions.data.shape[-1], *grid.shape), np.uint8)
    for box, points in _blocks(grid, fractions.grid):
        values = to_bytes(sample(averaged, points))
        for channel, column in zip(out, values.T, strict=True):
            channel[box] = column.reshape(channel[box].shape)
    return out


def _blocks(grid: Grid, working: Grid) -> Iterator[tuple[tuple[slice, ...], Floats]]:
    """Yield boxes of ``grid`` that together cover the working grid, with their voxels' positions."""
    reach = transform_points(grid.inverse, working.corners)
    low = np.ceil(reach.min(axis=0)).clip(0, grid.shape).astype(int)
    high = (np.floor(reach.max(axis=0)) + 1).clip(0, grid.shape).astype(int)
    planes = max(_CHUNK // max(int(np.prod(high[1:] - low[1:])), 1), 1)
    for start in range(low[0], high[0], planes):
        box = slice(start, min(start + planes, high[0])), slice(low[1], high[1]), slice(low[2], high[2])
        yield box, grid_points(grid.crop(box))
