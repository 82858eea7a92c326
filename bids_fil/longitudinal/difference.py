"""What a session differs by from the mean of all, beyond its contrast, sharpness and bias."""

from __future__ import annotations

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.smooth import smooth
from bids_fil.register.membrane import Mismatch

_STIFFNESS = 300.0  # of the membrane, against differences in units of their noise
_OUTLIER = 3.0  # times the noise; a larger difference, such as a new lesion, counts less
_LEAST_NOISE = 0.003  # of the brain's intensity
_EDGE = 3.0  # times the median squared slope
_LEVERAGE = 5  # the power of the local detail that the weights are divided by
# In mm. Motion and flow brighten patches of about a centimetre, which would pass for a change of thickness.
_BIAS_SCALE = 3.0
_DETAIL_SCALE = 7.0
_CONTRAST_CELL = 12.0
_SAMPLE = 200_000  # voxels
_TINY = np.float32(1e-12)


class Comparison:
    """Compares sessions with their ``mean``, at its ``usable`` voxels. None of those is on the grid's rim."""

    def __init__(self, mean: Volume, usable: Array) -> None:
        self._mean, self._voxels = mean, np.flatnonzero(usable)
        self._points = grid_points(mean.grid, self._voxels)
        self._coarse = mean.grid.with_spacing(max(2.0, mean.grid.spacing[0]))
        self._cells = _cells_of(self._points, self._coarse)
        flat, (_, ny, nz) = mean.data.ravel(), mean.grid.shape
        pairs = [(flat[self._voxels + stride], flat[self._voxels - stride]) for stride in (ny * nz, nz, 1)]
        self._values = flat[self._voxels]
        self._curvature = np.sum([after + before for after, before in pairs], axis=0) - 6 * self._values
        slope = np.sum([(after - before) ** 2 for after, before in pairs], axis=0)
        # Contrast and bias are told from even tissue. At an edge they look like a shift of it.
        self._even = 1 / (1 + (slope / (_EDGE * _median(slope) + _TINY)) ** 2)
        # Where edges are dense and strong, as in the cortex, they would bend the membrane with their noise.
        detail = self._local_ratio(np.sqrt(slope), np.ones_like(slope), _DETAIL_SCALE)
        self._leverage = ((_median(detail) + _TINY) / (detail + _TINY)).clip(0.5, 2) ** _LEVERAGE

    def mismatch(self, image: Floats) -> Mismatch:
        values, excess = self._values, image.ravel()[self._voxels] - self._values
        known = ~np.isnan(excess)
        excess[~known] = 0
        even = self._even * known
        excess -= self._contrast(excess, even)
        excess -= values * self._local_ratio(even * values * excess, even * values**2, _BIAS_SCALE)
        noise = max(1.4826 * _median(np.abs(excess[known])), _LEAST_NOISE)
        residual, weights = np.zeros((2, *image.shape), np.float32)
        residual.ravel()[self._voxels] = excess
        weights.ravel()[self._voxels] = (
            known * self._leverage / (noise**2 + (excess / _OUTLIER) ** 2) / _STIFFNESS
        )
        return Mismatch(self._mean.data, residual, weights)

    def _contrast(self, excess: Floats, weights: Floats) -> Floats:
        """Fit a parabola, which gives fluid, grey and white matter a level each, and a change of sharpness.

        Each cell has a gain of its own in that fit, or a bias would pass for contrast.
        """
        columns, some = [np.ones_like(excess), self._values**2, self._curvature], _some(len(excess))
        cells = _cells_of(self._points[some], self._mean.grid.with_spacing(_CONTRAST_CELL))
        root = np.sqrt(weights[some].astype(float))
        values = root * self._values[some]

        def without_gain(column: Floats) -> Array:
            gains = np.bincount(cells, values * root * column[some]) / (np.bincount(cells, values**2) + _TINY)
            return root * column[some] - values * gains[cells]

        factors = np.linalg.lstsq(np.column_stack(list(map(without_gain, columns))), without_gain(excess))[0]
        return np.sum(
            [np.float32(factor) * column for factor, column in zip(factors, columns, strict=True)], axis=0
        )

    def _local_ratio(self, first: Floats, second: Floats, scale: float) -> Floats:
        """Return the smoothed first over the smoothed second."""
        grid = self._coarse
        sums = (np.bincount(self._cells, part, int(np.prod(grid.shape))) for part in (first, second))
        above, below = (
            smooth(Volume(s.reshape(grid.shape), grid), max(scale, grid.spacing[0])).data for s in sums
        )
        return np.nan_to_num(sample(Volume(above / (below + np.float32(1e-6)), grid), self._points))


def _cells_of(points: Floats, grid: Grid) -> Array:
    """Return the flat index of the nearest voxel, on a grid along the world's axes."""
    nodes = np.rint((points - grid.affine[:3, 3].astype(np.float32)) / np.float32(grid.spacing[0]))
    return np.ravel_multi_index(tuple(nodes.astype(np.intp).T), grid.shape, "clip")


def _some(count: int) -> slice:
    return slice(None, None, count // _SAMPLE | 1)


def _median(values: Array) -> float:
    return float(np.median(values[_some(len(values))])) if len(values) else 0.0
