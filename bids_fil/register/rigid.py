"""Rigid alignment of two scans of one head, of any contrasts, by normalised mutual information.

A coarse search over positions and turns finds a few candidates, and gradient ascent on ever finer images
picks one and refines it. All of it runs on the calling thread, so the result is the same on any number.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Affine, Array, Grid, Volume, transform_points
from bids_fil.register.nmi import MutualInformation, sample


@dataclass(frozen=True)
class _Level:
    spacing: float  # mm
    points: int
    bins: int
    zone: float  # the edge of the cubes that have a histogram of their own, in mm
    survivors: int  # candidates that go on to the next level


_LEVELS = (
    _Level(spacing=4, points=3_000, bins=14, zone=np.inf, survivors=4),
    _Level(spacing=4, points=15_000, bins=20, zone=150, survivors=1),
    _Level(spacing=2, points=50_000, bins=32, zone=150, survivors=1),
    _Level(spacing=1, points=400_000, bins=48, zone=30, survivors=1),
)
_HEAD_HEIGHT = 150.0  # mm below the vertex; the jaw and the neck do not move with the brain
_BIAS_SCALE = 15.0  # mm
_HEAD_RADIUS = 60.0  # mm; turns are measured as arcs at this radius, so that all parameters are in mm
_DIAGONALS = np.array(list(itertools.product((-1, 1), repeat=3)))
# Rotation vectors: none, about each axis, and about each diagonal.
_SEARCH_ROTATIONS = np.radians(np.vstack([np.zeros(3), 28 * np.eye(3), -28 * np.eye(3), 18 * _DIAGONALS]))
# Between the centres of two heads. A cut field of view moves a centre most along the body's axis.
_SEARCH_SHIFTS = 14.0 * np.array(list(itertools.product(range(-1, 2), range(-2, 3), range(-4, 5))))
_STARTS_PER_ROTATION = 2
_NUDGE = 4.0  # mm
_MOST_KEPT = 0.8  # of the mutual information; real pairs keep 0.41 to 0.71, and wrong ones 0.88 or more


def align_rigid(fixed: Volume, moving: Volume) -> Affine:
    """Return the rigid motion that takes a point in ``fixed``'s world to the same anatomy in ``moving``'s.

    The origins may be anywhere, and the heads turned against each other by 30 degrees; at 45 the search
    sometimes fails. NaN marks missing data.
    """
    first, second = _Pyramid(fixed), _Pyramid(moving)
    # Points are drawn from the scan that shows less, because the other is then likely to cover them.
    if len(first.inside) * first.coarse.voxel_volume > len(second.inside) * second.coarse.voxel_volume:
        return np.linalg.inv(_align(second, first)).astype(np.float64)
    return _align(first, second)


def is_aligned(fixed: Volume, moving: Volume, motion: Affine) -> bool:
    """Whether the anatomy meets: a small shift then spoils the match, which it hardly does for two heads."""
    first, second = _Pyramid(fixed), _Pyramid(moving)
    pose = motion @ _pose(np.zeros(3), first.centre)
    nudged = [pose @ _pose(np.zeros(3), shift) for shift in _NUDGE * np.vstack([np.eye(3), -np.eye(3)])]
    at_best, *around = _Match(first, second, _LEVELS[2]).information([pose, *nudged])
    return bool(np.mean(around) < _MOST_KEPT * at_best)


class _Pyramid:
    """A scan at each level, scaled to [0, 1], and where in it the head is."""

    def __init__(self, volume: Volume) -> None:
        fine = _coarsen(volume, 1)
        fine = Volume(_unit_range(fine.data), fine.grid)
        medium = _coarsen(fine, 2)
        coarse = _coarsen(medium, 4)
        self.images: dict[float, Volume] = {1: fine, 2: medium, 4: _flatten(coarse)}
        self.coarse: Grid = coarse.grid
        self.inside: Array = _find_head(coarse)  # indices into `coarse`, (n, 3)
        self.centre: Array = transform_points(self.coarse.affine, self.inside.mean(axis=0))

    def draw(self, level: _Level) -> tuple[Array, Array]:
        """Return points in the head, relative to its centre, and the scan's values there.

        Points on a grid would favour the motions that put them on the other scan's voxels.
        """
        random = np.random.default_rng(0)
        voxels = self.inside[np.sort(random.integers(len(self.inside), size=level.points))]  # cache order
        points = transform_points(self.coarse.affine, voxels + random.uniform(-0.5, 0.5, voxels.shape))
        image = self.images[level.spacing]
        samples, covered = sample(image.data, image.grid.inverse, points)
        return points[covered] - self.centre, samples[covered, 0]


def _coarsen(volume: Volume, spacing: float) -> Volume:
    """Blur to a resolution of ``spacing`` and drop the voxels that this makes redundant."""
    ratios = spacing / volume.grid.spacing
    steps = np.clip((ratios + 0.35).astype(int), 1, np.array(volume.grid.shape) - 1)

    def shrink(data: Array) -> Array:
        for axis in (2, 1, 0):
            data = ndimage.gaussian_filter1d(data, 0.5 * ratios[axis], axis, output=np.float32, truncate=2.5)
            data = data[(slice(None),) * axis + (slice(None, None, steps[axis]),)]
        return np.ascontiguousarray(data)

    known = np.isfinite(volume.data)
    if known.all():
        data = shrink(volume.data)
    else:
        weight = shrink(known.view(np.uint8))
        data = shrink(np.where(known, volume.data, 0)) / np.where(weight > 0.5, weight, np.nan)
    return Volume(data, volume.grid.crop([slice(None, None, step) for step in steps]))


def _unit_range(data: Array) -> Array:
    """Scale to [0, 1], without letting a few extreme voxels set the range."""
    some = data.ravel()[:: data.size // 200_000 | 1]
    some = some[~np.isnan(some)]
    low, high = np.quantile(some, [0.005, 0.998]) if some.size else (0, 1)
    return np.clip((data - np.float32(low)) / np.float32(high - low or 1), 0, 1)


def _flatten(image: Volume) -> Volume:
    """Divide by the local brightness, or the search would match the two bias fields and not the anatomy."""
    data, sigma = np.nan_to_num(image.data), _BIAS_SCALE / image.grid.spacing
    # Weighted by intensity, so that air does not darken it.
    brightness = ndimage.gaussian_filter(data**2, sigma) / (ndimage.gaussian_filter(data, sigma) + 1e-6)
    return Volume(_unit_range(image.data / (brightness + 0.1 * brightness.max() + 1e-6)), image.grid)


def _find_head(image: Volume) -> Array:
    """Return the indices of the voxels in and just around the head, without the neck."""
    data = image.data
    # The background is not always dark (MP2RAGE, z-scores), but it is what the edges of the box run through.
    ends = [0, -1]
    edges = np.concatenate(
        [data[ends][:, ends], data[ends][:, :, ends], data[:, ends][:, :, ends]], axis=None
    )
    contrast = np.nan_to_num(np.abs(data - np.median(np.nan_to_num(edges))))
    mask = contrast >= 0.3 * contrast[contrast >= contrast.mean()].mean()
    parts, _ = ndimage.label(mask)
    sizes = np.bincount(parts[mask])
    mask = ndimage.binary_fill_holes(ndimage.binary_dilation(sizes[parts] > 0.1 * sizes.max()))
    voxels = np.argwhere(mask)
    height = transform_points(image.grid.affine, voxels)[:, 2]
    return voxels[height >= height.max() - _HEAD_HEIGHT]


def _align(fixed: _Pyramid, moving: _Pyramid) -> Affine:
    # A pose is a motion from coordinates relative to the fixed head's centre to the moving scan's world.
    poses = [_pose(np.zeros(3), fixed.centre)]  # as the headers have it
    for level in _LEVELS:
        match = _Match(fixed, moving, level)
        if level is _LEVELS[0]:
            for rotation in _SEARCH_ROTATIONS:
                rotated = _pose(rotation, moving.centre)
                shifted = [rotated + np.pad(shift[:, None], ((0, 1), (3, 0))) for shift in _SEARCH_SHIFTS]
                poses += match.best(shifted, _STARTS_PER_ROTATION, apart=20)
        poses = match.best([match.refine(pose) for pose in poses], level.survivors, apart=level.spacing / 2)
    return poses[0] @ _pose(np.zeros(3), -fixed.centre)


def _pose(rotation: Array, shift: Array) -> Affine:
    """Return the 4x4 matrix of a rotation vector, in radians, followed by a translation."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(rotation).as_matrix(), shift
    return pose


class _Match:
    """Two heads at one level."""

    def __init__(self, fixed: _Pyramid, moving: _Pyramid, level: _Level) -> None:
        self._level = level
        self._points, self._values = fixed.draw(level)
        cubes = np.floor(self._points / level.zone).astype(np.int64)
        self._zones = np.unique((cubes * [10**6, 10**3, 1]).sum(axis=1), return_inverse=True)[1]
        image = moving.images[level.spacing]
        self._image, self._to_voxel = image.data, image.grid.inverse

    def _measure(self, chosen: Array | slice) -> MutualInformation:
        return MutualInformation(
            self._points[chosen], self._values[chosen], self._zones[chosen], self._level.bins
        )

    def information(self, poses: list[Affine]) -> list[float]:
        """Return the normalised mutual information above that of unrelated images."""
        measure = self._measure(slice(None))
        return [measure.in_overlap(self._image, self._to_voxel @ pose)[0] - 1 for pose in poses]

    def best(self, poses: list[Affine], count: int, apart: float) -> list[Affine]:
        """Return the best poses, passing over any that lies within ``apart`` mm of a better one."""
        measure = self._measure(slice(None))

        def merit(pose: Affine) -> float:
            nmi, overlap = measure.in_overlap(self._image, self._to_voxel @ pose)
            return (nmi - 1) * overlap  # a handful of points can match by chance

        to_mm = [_HEAD_RADIUS, _HEAD_RADIUS, _HEAD_RADIUS, 1]
        kept: list[Affine] = []
        for pose in sorted(poses, key=merit, reverse=True):
            if len(kept) < count and all(np.linalg.norm((pose - other) * to_mm) > apart for other in kept):
                kept.append(pose)
        return kept

    def refine(self, pose: Affine) -> Affine:
        """Climb to the nearest maximum, anew with the points then in the overlap if that was a long way."""
        for _ in range(3):
            step = self._climb(pose)
            pose = pose @ _step_motion(step)
            if np.linalg.norm(step) < 2 * self._level.spacing:
                break
        return pose

    def _climb(self, pose: Affine) -> Array:
        # The points stay the same throughout: the measure would jump whenever one entered or left.
        start = self._to_voxel @ pose
        measure = self._measure(sample(self._image, start, self._points)[1])
        unit = self._level.spacing / 2  # the length of the optimiser's first step

        def cost(parameters: Array) -> tuple[float, Array]:
            step = unit * parameters
            nmi, by_element = measure.with_gradient(self._image, start @ _step_motion(step))
            by_motion = start.T @ by_element
            return -nmi, -unit * (_step_derivatives(step) * by_motion).sum(axis=(1, 2))

        options = {"maxfun": 40, "ftol": 1e-7, "gtol": 1e-6}
        return unit * optimize.minimize(cost, np.zeros(6), jac=True, method="L-BFGS-B", options=options).x


def _step_motion(step: Array) -> Affine:
    return _pose(step[:3] / _HEAD_RADIUS, step[3:])


def _step_derivatives(step: Array) -> Array:
    """Return the derivative of ``_step_motion`` by each parameter, (6, 4, 4), by finite differences."""
    derivatives = np.zeros((6, 4, 4))
    nudge = 1e-4
    rotations = step[:3] + nudge * np.vstack([np.zeros(3), np.eye(3)])
    matrices = Rotation.from_rotvec(rotations / _HEAD_RADIUS).as_matrix()
    derivatives[:3, :3, :3] = (matrices[1:] - matrices[0]) / nudge
    derivatives[3:, :3, 3] = np.eye(3)
    return derivatives
