"""A grid of voxels in the world, and an array on such a grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.orientations import inv_ornt_aff
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float32]
Affine = NDArray[np.float64]


def transform_points(affine: Array, points: Array) -> Array:
    """Apply a 4x4 matrix to points of shape (..., 3)."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def closest_to_ras(affine: Affine) -> Array:
    """Return nibabel's orientation array for the reordering that brings the axes closest to RAS+.

    Unlike a choice made axis by axis, this does not depend on the stored order, however oblique the grid.
    """
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)

    def closeness(order: tuple[int, ...]) -> list[float]:
        axes = directions[:, order]
        axes = axes * np.sign(axes.diagonal())
        return np.round([axes.diagonal().prod(), *axes.flat], 5).tolist()  # the entries break ties at 45°

    targets = np.argsort(max(itertools.permutations(range(3)), key=closeness))
    return np.column_stack([targets, np.sign(directions[targets, range(3)])]).astype(int)


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the affine that takes voxel indices to RAS+ millimetres."""

    shape: tuple[int, ...]
    affine: Affine

    @property
    def size(self) -> int:
        return int(math.prod(self.shape))

    @property
    def spacing(self) -> Array:
        """Voxel size along each axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """In mm3."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @cached_property
    def inverse(self) -> Affine:
        """From millimetres to voxel indices."""
        return np.linalg.inv(self.affine).astype(np.float64)

    @property
    def corners(self) -> Array:
        """World positions of the eight corner voxels."""
        indices = np.array(list(itertools.product(*((0, n - 1) for n in self.shape))))
        return transform_points(self.affine, indices)

    def crop(self, box: Sequence[slice]) -> Grid:
        """Return the grid of ``data[box]``.

        >>> Grid((9, 9, 9), np.eye(4)).crop([slice(2, 9, 3)] * 3).shape
        (3, 3, 3)
        """
        ranges = [range(n)[part] for n, part in zip(self.shape, box, strict=True)]
        to_parent = np.diag([*(float(r.step) for r in ranges), 1.0])
        to_parent[:3, 3] = [r.start for r in ranges]
        return Grid(tuple(len(r) for r in ranges), self.affine @ to_parent)

    def with_spacing(self, spacing: float | Array) -> Grid:
        """Return a grid with the same centre and axes that covers this one with other voxels."""
        ratio = spacing / self.spacing
        shape = np.maximum(np.ceil(np.array(self.shape) / ratio - 1e-3).astype(int), 2)
        to_parent = np.diag([*ratio, 1.0])
        to_parent[:3, 3] = (np.array(self.shape) - 1 - (shape - 1) * ratio) / 2
        return Grid(tuple(int(n) for n in shape), self.affine @ to_parent)

    def through(self, point: Array, spacing: float | Array) -> Grid:
        """Return a grid with the same axes that covers this one with other voxels, one of them at a point.

        Unlike `with_spacing`, its voxels stay where they are when this grid is padded or cropped.
        """
        ratio, at = spacing / self.spacing, transform_points(self.inverse, point)
        before, after = np.ceil(at / ratio - 1e-3), np.ceil((np.array(self.shape) - 1 - at) / ratio - 1e-3)
        to_parent = np.diag([*ratio, 1.0])
        to_parent[:3, 3] = at - before * ratio
        return Grid(tuple(max(int(n), 2) for n in before + after + 1), self.affine @ to_parent)

    def reordered(self, orientation: Array) -> Grid:
        """Return the same voxels, with the axes swapped and reversed by nibabel's orientation array."""
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        return Grid(shape, self.affine @ inv_ornt_aff(orientation, self.shape))

    def steps_of(self, other: Grid) -> Array:
        """Return how many of these voxels one voxel of another grid spans, along each of this grid's axes."""
        return np.linalg.norm((self.inverse @ other.affine)[:3, :3], axis=1)

    def moved(self, motion: Affine) -> Grid:
        """Return this grid after its world has been mapped through ``motion``."""
        return Grid(self.shape, motion @ self.affine)


@dataclass(frozen=True, eq=False)
class Volume:
    """An array of shape ``grid.shape``, or ``(*grid.shape, channels)``. NaN marks missing data."""

    data: Array
    grid: Grid

    def crop(self, box: Sequence[slice]) -> Volume:
        return Volume(np.ascontiguousarray(self.data[tuple(box)]), self.grid.crop(box))

    def moved(self, motion: Affine) -> Volume:
        return Volume(self.data, self.grid.moved(motion))
