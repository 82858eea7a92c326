"""What a session differs by from the mean of all, beyond its contrast, sharpness and bias."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.smooth import smooth
from bids_fil.register.membrane import Mismatch

_STIFFNESS = 350.0  # of the membrane, against differences in units of their noise
_OUTLIER = 3.0  # times the noise; a larger difference, such as a new lesion, counts less
_LEAST_NOISE = 0.003  # of the brain's intensity
_BIAS_SCALE = 3.0  # mm
_BIAS_SPACING = 2.0  # mm
_DETAIL_SCALE = 7.0  # mm
_LEVERAGE = 1.3  # the power of the local detail that the weights are divided by
_TINY = np.float32(1e-12)
_DEGREE = 2  # so that fluid, grey and white matter each have a level of their own
_SAMPLE = 200_000  # voxels
_EVEN = 3.0  # times the median squared slope; steeper voxels are edges


class Comparison:
    """Compares sessions with their ``mean``, at its ``usable`` voxels. None of those is on the grid's rim."""

    def __init__(self, mean: Volume, usable: Array) -> None:
        self._mean, self._voxels = mean, np.flatnonzero(usable)
        flat, (_, ny, nz) = mean.data.ravel(), mean.grid.shape
        pairs = [(flat[self._voxels + stride], flat[self._voxels - stride]) for stride in (ny * nz, nz, 1)]
        self._values = flat[self._voxels]
        self._curvature = np.sum([after + before for after, before in pairs], axis=0) - 6 * self._values
        slope = np.sum([(after - before) ** 2 for after, before in pairs], axis=0)
        # Contrast and bias are told from even tissue. At an edge they look like a shift of it.
        self._even = 1 / (1 + (slope / (_EVEN * _median(slope) + _TINY)) ** 2)
        self._points = grid_points(mean.grid, self._voxels)
        self._coarse = mean.grid.with_spacing(max(_BIAS_SPACING, mean.grid.spacing[0]))
        nodes = np.rint(
            (self._points - self._coarse.affine[:3, 3].astype(np.float32)) / self._coarse.spacing[0]
        )
        self._cells = np.ravel_multi_index(tuple(nodes.astype(np.intp).T), self._coarse.shape, "clip")
        # Where edges are dense and strong, as in the cortex, they would bend the membrane with their noise.
        detail = self._local_ratio(slope, np.ones_like(slope), _DETAIL_SCALE)
        self._leverage = ((_median(detail) + _TINY) / (detail + _TINY)).clip(0.2, 5) ** _LEVERAGE

    def mismatch(self, image: Floats) -> Mismatch:
        excess = image.ravel()[self._voxels] - self._values
        known = ~np.isnan(excess)
        excess[~known] = 0
        even = self._even * known
        columns = [*(self._values**power for power in range(_DEGREE + 1)), self._curvature]
        excess -= _fitted(excess, columns, even)
        excess -= self._values * self._local_ratio(
            even * self._values * excess, even * self._values**2, _BIAS_SCALE
        )
        noise = max(1.4826 * _median(np.abs(excess[known])), _LEAST_NOISE)
        residual, weights = np.zeros((2, *image.shape), np.float32)
        residual.ravel()[self._voxels] = excess
        weights.ravel()[self._voxels] = (
            known * self._leverage / (noise**2 + (excess / _OUTLIER) ** 2) / _STIFFNESS
        )
        return Mismatch(self._mean.data, residual, weights)

    def _local_ratio(self, first: Floats, second: Floats, scale: float) -> Floats:
        """Return the smoothed first over the smoothed second."""
        sums = [np.bincount(self._cells, part, int(np.prod(self._coarse.shape))) for part in (first, second)]
        above, below = (
            smooth(
                Volume(s.reshape(self._coarse.shape), self._coarse), max(scale, self._coarse.spacing[0])
            ).data
            for s in sums
        )
        return np.nan_to_num(sample(Volume(above / (below + np.float32(1e-6)), self._coarse), self._points))


def _median(values: Array) -> float:
    return float(np.median(values[:: len(values) // _SAMPLE | 1])) if len(values) else 0.0


def _fitted(values: Floats, columns: Sequence[Floats], weights: Floats) -> Floats:
    """Return the weighted least-squares fit."""
    some = slice(None, None, len(values) // _SAMPLE | 1)
    root = np.sqrt(weights[some].astype(float))
    factors = np.linalg.lstsq(np.column_stack([c[some] * root for c in columns]), values[some] * root)[0]
    return np.sum(
        [np.float32(factor) * column for factor, column in zip(factors, columns, strict=True)], axis=0
    )
