"""Normalised mutual information between sampled points and an image, and its gradient."""

from __future__ import annotations

import math

import numpy as np

from bids_fil.compiled.decorators import inline, serial
from bids_fil.image.grid import Affine, Array, Floats

_EMPTY_BIN = 1e-6  # points; keeps the logarithm finite


@inline
def _interpolate(image: Floats, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Return the trilinear value and its three derivatives. Beyond a face, the image continues unchanged."""
    nx, ny, nz = image.shape
    cx, cy, cz = min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
    i, j, k = min(int(cx), nx - 2), min(int(cy), ny - 2), min(int(cz), nz - 2)
    value = dx = dy = dz = 0.0
    for a in range(2):
        wx = cx - i if a else 1 - (cx - i)
        for b in range(2):
            wy = cy - j if b else 1 - (cy - j)
            step = image[i + a, j + b, k + 1] - image[i + a, j + b, k]
            along_z = image[i + a, j + b, k] + (cz - k) * step
            value += wx * wy * along_z
            dx += (2 * a - 1) * wy * along_z
            dy += (2 * b - 1) * wx * along_z
            dz += wx * wy * step
    return value, dx * (cx == x), dy * (cy == y), dz * (cz == z)


@serial
def _sample(image: Floats, to_voxel: Affine, points: Array, samples: Array, covered: Array) -> None:
    nx, ny, nz = image.shape
    for n in range(len(points)):
        px, py, pz = points[n, 0], points[n, 1], points[n, 2]
        x = to_voxel[0, 0] * px + to_voxel[0, 1] * py + to_voxel[0, 2] * pz + to_voxel[0, 3]
        y = to_voxel[1, 0] * px + to_voxel[1, 1] * py + to_voxel[1, 2] * pz + to_voxel[1, 3]
        z = to_voxel[2, 0] * px + to_voxel[2, 1] * py + to_voxel[2, 2] * pz + to_voxel[2, 3]
        value, dx, dy, dz = _interpolate(image, x, y, z)
        samples[n, 0], samples[n, 1], samples[n, 2], samples[n, 3] = value, dx, dy, dz
        covered[n] = 0 <= x <= nx - 1 and 0 <= y <= ny - 1 and 0 <= z <= nz - 1 and not math.isnan(value)


def sample(image: Floats, to_voxel: Affine, points: Array) -> tuple[Array, Array]:
    """Return each point's value and three derivatives by voxel index (n, 4), and whether it has data (n,)."""
    samples, covered = np.empty((len(points), 4)), np.empty(len(points), np.bool_)
    _sample(image, to_voxel, points, samples, covered)
    return samples, covered


@inline
def _window(value: float, bins: int) -> tuple[int, float]:
    """Return the middle of the three bins that share a value in [0, 1], and the value's offset from it."""
    position = 1 + min(max(value, 0.0), 1.0) * (bins - 3)
    middle = int(position + 0.5)
    return middle, position - middle


@serial
def _fill_histograms(rows: Array, samples: Array, histograms: Array) -> None:
    for n in range(len(rows)):
        if not math.isnan(samples[n, 0]):
            column, t = _window(samples[n, 0], histograms.shape[1])
            histograms[rows[n], column - 1] += 0.5 * (0.5 - t) * (0.5 - t)
            histograms[rows[n], column] += 0.75 - t * t
            histograms[rows[n], column + 1] += 0.5 * (0.5 + t) * (0.5 + t)


@serial
def _chain_rule(rows: Array, samples: Array, points: Array, by_bin: Array, gradient: Array) -> None:
    bins = by_bin.shape[1]
    for n in range(len(rows)):
        if not math.isnan(samples[n, 0]):
            column, t = _window(samples[n, 0], bins)
            by_value = (bins - 3) * (
                (t - 0.5) * by_bin[rows[n], column - 1]
                - 2 * t * by_bin[rows[n], column]
                + (t + 0.5) * by_bin[rows[n], column + 1]
            )
            for axis in range(3):
                by_position = by_value * samples[n, axis + 1]
                for other in range(3):
                    gradient[axis, other] += by_position * points[n, other]
                gradient[axis, 3] += by_position


class MutualInformation:
    """(H(F) + H(M)) / H(F, M) between values F at fixed points and the values M of an image there.

    All values lie in [0, 1]. Those of the image are spread over three bins by a quadratic B-spline, which
    makes the measure differentiable. The entropies are conditional on each point's zone: within a small zone,
    a bias field hardly blurs the histogram.
    """

    def __init__(self, points: Array, values: Array, zones: Array, bins: int) -> None:
        self._points = points
        self._rows = zones * bins + np.clip((values * bins).astype(np.int64), 0, bins - 1)
        self._shape = (int(zones.max(initial=0)) + 1, bins, bins)

    def with_gradient(self, image: Floats, to_voxel: Affine) -> tuple[float, Array]:
        """Return the measure, and its derivative by each element of ``to_voxel``."""
        samples, _ = sample(image, to_voxel, self._points)
        measure, by_bin = self._measure(samples)
        gradient = np.zeros((4, 4))
        _chain_rule(self._rows, samples, self._points, by_bin.reshape(-1, self._shape[2]), gradient)
        return measure, gradient

    def in_overlap(self, image: Floats, to_voxel: Affine) -> tuple[float, float]:
        """Return the measure over the points that the image covers, and the share of those points."""
        samples, covered = sample(image, to_voxel, self._points)
        samples[~covered, 0] = np.nan
        return self._measure(samples)[0], np.count_nonzero(covered) / max(len(covered), 1)

    def _measure(self, samples: Array) -> tuple[float, Array]:
        """Return the measure, and its derivative by each bin, up to terms that cancel within a row."""
        joint = np.full(self._shape, _EMPTY_BIN)
        _fill_histograms(self._rows, samples, joint.reshape(-1, self._shape[2]))
        fixed, moving = joint.sum(axis=2, keepdims=True), joint.sum(axis=1, keepdims=True)
        total = fixed.sum(axis=1, keepdims=True)
        log_joint, log_moving = np.log(joint / total), np.log(moving / total)
        joint_entropy = -(joint * log_joint).sum()
        measure = -((fixed * np.log(fixed / total)).sum() + (moving * log_moving).sum()) / joint_entropy
        return float(measure), (measure * log_joint - log_moving) / joint_entropy
