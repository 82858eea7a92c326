"""A smooth multiplicative bias field, as a sum of cosines."""

from collections.abc import Sequence

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid, Volume, transform_points

SPACING = 8.0  # mm between the nodes that hold the field
_SHORTEST_WAVE = 55.0  # mm
_HALF_POWER_WAVE = 55.0  # mm; bending is penalised so that shorter waves are mostly left in the image


class BiasModel:
    """Fits the log of the gain that corrects a channel, from a fixed set of sample points."""

    def __init__(self, grid: Grid, points: Floats) -> None:
        """``grid`` has nodes about `SPACING` apart."""
        self.grid = grid
        nearest = np.rint(transform_points(self.grid.inverse, points)).astype(int)
        self._node = np.ravel_multi_index(tuple(nearest.T), self.grid.shape, mode="clip")
        waves, frequencies = [], []
        for n in self.grid.shape:
            orders = np.arange(min(int(2 * n * SPACING / _SHORTEST_WAVE) + 1, n))
            waves.append(np.cos(np.pi * (np.arange(n)[:, None] + 0.5) * orders / n))
            frequencies.append(orders / (2 * n * SPACING))
        squared = sum(np.ix_(*(f**2 for f in frequencies))).ravel()  # type: ignore[union-attr]
        self._waves, self._kept = waves, np.flatnonzero(squared <= _SHORTEST_WAVE**-2)
        self._penalty = (squared[self._kept] * _HALF_POWER_WAVE**2) ** 2 / 8 + 1e-6

    def flat(self) -> Volume:
        return Volume(np.zeros(self.grid.shape, np.float32), self.grid)

    def update(self, log_gain: Volume, shortfall: Array, weight: Array) -> Volume:
        """One Gauss-Newton step.

        ``shortfall`` is each sample's weight times the relative amount by which its corrected
        intensity lies below its tissue's mean.
        """
        size = log_gain.data.size
        total = weight.sum() + 1e-12
        node_weight = np.bincount(self._node, weight, size) / total
        target = node_weight * log_gain.data.ravel() + np.bincount(self._node, shortfall, size) / total
        waves, kept, shape = self._waves, self._kept, self.grid.shape
        orders = [wave.shape[1] for wave in waves]
        # The basis is separable, and so are the products of its members.
        pairs = [(wave[:, :, None] * wave[:, None]).reshape(len(wave), -1) for wave in waves]
        products = _project(node_weight.reshape(shape), pairs).reshape(np.repeat(orders, 2))
        normal = products.transpose(0, 2, 4, 1, 3, 5).reshape(np.prod(orders), -1)[np.ix_(kept, kept)]
        amplitudes = np.zeros(orders)
        amplitudes.flat[kept] = np.linalg.solve(
            normal + np.diag(self._penalty), _project(target.reshape(shape), waves).flat[kept]
        )
        return Volume(_project(amplitudes, [wave.T for wave in waves]).astype(np.float32), self.grid)


def _project(data: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis by its matrix."""
    for matrix in matrices:
        data = np.tensordot(data, matrix, (0, 0))
    return data
