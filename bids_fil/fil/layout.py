"""Where the patches lie, and how samples are read from volumes in template space."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.image.grid import Array, Floats

# A tissue volume is uint8: a fraction for each class, and the Jacobian determinant in the last channel.
JACOBIAN = -1  # that channel
FRACTION_UNIT = 255
JACOBIAN_UNIT = 64

_STEPS = np.array([(-1, 0, 0), (1, 0, 0), (0, -1, 0), (0, 1, 0), (0, 0, -1), (0, 0, 1)])
NEIGHBOURS = len(_STEPS)
NO_SHIFT = np.zeros((1, 3), np.int64)


@dataclass(frozen=True, eq=False)
class Layout:
    """Cubic patches on a grid that is symmetric about the midline of its first axis.

    A mirrored layout has patches in the left half only. Its samples come in pairs, a head and its
    mirror image, and the neighbour of a patch across the midline is that patch of the other sample.
    """

    shape: tuple[int, ...]  # of the grid, in voxels
    size: int
    cells: Array  # (patches, 3), in units of patches, in C order
    mirrored: bool

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def corners(self) -> Array:
        return self.cells.astype(np.int64) * self.size

    @cached_property
    def neighbours(self) -> Array:
        """(patches, 6) indices; -1 where there is none, and the patch's own index across the midline."""
        index = np.full(np.array(self.shape) // self.size + 2, -1)
        index[tuple(self.cells.T + 1)] = np.arange(len(self))
        if self.mirrored:
            last = self.shape[0] // self.size // 2
            index[last + 1] = index[last]
        return np.stack([index[tuple((self.cells + step).T + 1)] for step in _STEPS], axis=1)

    @property
    def colours(self) -> Array:
        """Red (0) or black (1) for each patch. No two of a colour are neighbours."""
        return self.cells.sum(axis=1) % 2

    def groups(self, by_colour: bool) -> list[Array]:
        """Split the patches into slabs along the first axis, or into each slab's red and black ones."""
        slabs = np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.cells[:, 0])) + 1)
        if not by_colour:
            return slabs
        colour = self.colours
        return [part for which in (0, 1) for slab in slabs if len(part := slab[colour[slab] == which])]


@dataclass(frozen=True, eq=False)
class Slab:
    """Some planes of several volumes, and the samples that are drawn from them."""

    tissue: Array  # (volumes, planes, y, z, classes + 1)
    labels: Array  # (volumes, planes, y, z), uint16
    samples: Array  # (samples, 4): the volume, and what to add to a voxel's position in the grid


UNLABELLED = 65535


@inline
def _clamp(position: int, size: int) -> int:
    return min(max(position, 0), size - 1)


@inline
def read_tissue(
    tissue: Array, sample: Array, corner: Array, size: int, classes: Array, out: Floats
) -> Number:
    """Write a patch's f (Eq. 51), the (M * I,) fractions class by class, and return its mean Jacobian.

    A class that the patch does not model counts as missing data.
    """
    _, nx, ny, nz, channels = tissue.shape
    flat, voxels, jacobian, voxel = tissue.reshape(-1), size**3, 0, 0
    for i in range(size):
        plane = sample[0] * nx + _clamp(corner[0] + sample[1] + i, nx)
        for j in range(size):
            row = plane * ny + _clamp(corner[1] + sample[2] + j, ny)
            for k in range(size):
                at = (row * nz + _clamp(corner[2] + sample[3] + k, nz)) * channels
                for m in range(len(classes)):
                    value = flat[np.uint64(at + classes[m])]
                    out[np.uint64(m * voxels + voxel)] = np.float32(value) * np.float32(1 / FRACTION_UNIT)
                jacobian += flat[np.uint64(at + channels + JACOBIAN)]
                voxel += 1
    return np.float32(jacobian / (voxels * JACOBIAN_UNIT))


@serial
def gather_tissue(
    tissue: Array, samples: Array, corner: Array, size: int, classes: Array
) -> tuple[Floats, Floats]:
    """Return the (samples, classes * voxels) fractions of a patch, and each sample's Jacobian."""
    out = np.empty((len(samples), len(classes) * size**3), np.float32)
    jacobians = np.empty(len(samples), np.float32)
    for n in range(len(samples)):
        jacobians[n] = read_tissue(tissue, samples[n], corner, size, classes, out[n])
    return out, jacobians


@serial
def gather_labels(labels: Array, samples: Array, corner: Array, size: int) -> Array:
    """Return the (samples, voxels) labels of a patch."""
    _, nx, ny, nz = labels.shape
    out = np.empty((len(samples), size, size, size), np.uint16)
    for n in range(len(samples)):
        volume, x, y, z = samples[n, 0], samples[n, 1], samples[n, 2], samples[n, 3]
        for i in range(size):
            for j in range(size):
                row = labels[volume, _clamp(corner[0] + x + i, nx), _clamp(corner[1] + y + j, ny)]
                for k in range(size):
                    out[n, i, j, k] = row[_clamp(corner[2] + z + k, nz)]
    return out.reshape(len(samples), size**3)
