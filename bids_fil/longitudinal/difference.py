"""What a session differs by from the mean of all, beyond its contrast, sharpness and bias."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from bids_fil.compiled.threads import fill_rows, parallel_map
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, sample, scatter_rows
from bids_fil.image.smooth import smooth
from bids_fil.register.membrane import Mismatch

_OUTLIER = 2.0  # times the noise; a larger difference, such as a new lesion, counts less
_EDGE = 1.0  # times the median squared slope
_CLEAR = 90  # the percentile of the slopes that is a clear edge; the next two are shares of that
_FAINT = 1.0  # artefacts move a fainter edge by much, and its compartment tells better where it has gone
_LEAST_NOISE = 0.02  # a soft warp hides some of the noise
# In mm. Motion and flow brighten patches of about a centimetre, which would pass for a change of thickness.
_BIAS_SCALE = 3.0
_CONTRAST_CELL = 12.0
_SAMPLE = 200_000  # voxels
_TINY = np.float32(1e-12)


class Difference(NamedTuple):
    mismatch: Mismatch
    power: float  # the session's intensities are about the others' to the power of one more than this


class Comparison:
    """Explains what sessions differ by with an image of all of them, at its ``usable`` voxels.

    None of those is on the grid's rim. In the ``mean``, each session counts by its precision. Only then is
    its noise unrelated to the sessions' differences, which would else pass for contrast and sharpness.
    """

    def __init__(self, mean: Volume, usable: Array) -> None:
        self._mean, self._voxels = mean, np.flatnonzero(usable)
        self._points, count = grid_points(mean.grid, self._voxels), len(self._voxels)
        self._coarse = mean.grid.with_spacing(max(2.0, mean.grid.spacing[0]))
        self._cells = fill_rows(
            np.empty(count, np.intp), lambda rows: _cells_of(self._points[rows], self._coarse)
        )
        self._strides = mean.grid.shape[1] * mean.grid.shape[2], mean.grid.shape[2], 1
        self._values = mean.data.ravel()[self._voxels]
        slope = fill_rows(np.empty(count, np.float32), self._squared_slope)
        usual = _median(slope) + _TINY
        # Contrast and bias are told from even tissue. At an edge they look like a shift of it.
        self._even = 1 / (1 + (slope / (_EDGE * usual)) ** 2)
        self._edge = np.sqrt(np.percentile(slope[_some(count)], _CLEAR) + _TINY) if count else 1.0
        # Weights by the noise would let a noisier scan show less of a change.
        self._weights = slope / (slope + (_FAINT * self._edge) ** 2) / self._edge**2

    def explain(self, difference: Floats) -> Difference:
        """``difference`` is a session less the plain mean of all."""
        values, excess = self._values, difference.ravel()[self._voxels]
        known = ~np.isnan(excess)
        excess[~known] = 0
        even = self._even * known
        factors = self._fit_contrast(excess, even)
        fill_rows(excess, lambda rows: excess[rows] - factors @ self._contrast_terms(rows))
        excess -= values * self._local_ratio(even * values * excess, even * values**2, _BIAS_SCALE)
        some = _some(len(excess))
        noise = max(1.4826 * _median(np.abs(excess[some][known[some]])), _LEAST_NOISE * self._edge)
        residual, weights = np.zeros((2, *difference.shape), np.float32)
        scatter_rows(residual.ravel(), self._voxels, excess)
        trust = known * self._weights / (1 + (excess / (_OUTLIER * noise)) ** 2)
        scatter_rows(weights.ravel(), self._voxels, trust)
        return Difference(Mismatch(self._mean.data, residual, weights), float(factors[1]))

    def _beside(self, rows: slice, step: int) -> tuple[Floats, Floats]:
        flat, voxels = self._mean.data.ravel(), self._voxels[rows]
        return flat.take(voxels + step), flat.take(voxels - step)

    def _squared_slope(self, rows: slice) -> Floats:
        return np.sum([np.subtract(*self._beside(rows, stride)) ** 2 for stride in self._strides], axis=0)

    def _contrast_terms(self, rows: slice) -> Floats:
        """An offset and a change of power, with the gain, give fluid, grey and white matter a level each.

        Second derivatives give a change of sharpness, in any direction: motion blurs along one.
        """
        values = self._values[rows]

        def both(step: int) -> Floats:
            return np.add(*self._beside(rows, step))

        straight = [both(stride) - 2 * values for stride in self._strides]
        mixed = [both(one + other) - both(one - other) for one, other in combinations(self._strides, 2)]
        return np.array([np.ones_like(values), values * np.log(np.abs(values) + _TINY), *straight, *mixed])

    def _fit_contrast(self, excess: Floats, weights: Floats) -> Floats:
        """Return a factor for each term. Each cell has its own gain, or a bias would pass for contrast."""
        some = _some(len(excess))
        cells = _cells_of(self._points[some], self._mean.grid.with_spacing(_CONTRAST_CELL))
        root = np.sqrt(weights[some].astype(float))
        values = root * self._values[some]
        squares = np.bincount(cells, values**2) + _TINY

        def without_gain(column: Floats) -> Array:
            return root * column - values * (np.bincount(cells, values * root * column) / squares)[cells]

        rest = np.array(parallel_map(without_gain, [*self._contrast_terms(some), excess[some]]))
        products = rest @ rest.T
        return np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0].astype(np.float32)

    def _local_ratio(self, first: Floats, second: Floats, scale: float) -> Floats:
        """Return the smoothed first over the smoothed second."""
        grid = self._coarse

        def smoothed(part: Floats) -> Floats:
            sums = np.bincount(self._cells, part, grid.size).reshape(grid.shape)
            return smooth(Volume(sums, grid), max(scale, grid.spacing[0])).data

        above, below = parallel_map(smoothed, (first, second))
        ratio = Volume(above / (below + np.float32(1e-6)), grid)
        return fill_rows(
            np.empty(len(first), np.float32), lambda rows: np.nan_to_num(sample(ratio, self._points[rows]))
        )


def _cells_of(points: Floats, grid: Grid) -> Array:
    """Return the flat index of the nearest voxel, on a grid along the world's axes."""
    nodes = np.rint((points - grid.affine[:3, 3].astype(np.float32)) / np.float32(grid.spacing[0]))
    return np.ravel_multi_index(tuple(nodes.astype(np.intp).T), grid.shape, "clip")


def _some(count: int) -> slice:
    return slice(None, None, count // _SAMPLE | 1)


def _median(values: Array) -> float:
    return float(np.median(values[_some(len(values))])) if len(values) else 0.0
