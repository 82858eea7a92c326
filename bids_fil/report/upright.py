"""Slices along the head's own axes, so that everyone is shown the same anatomy however they lay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.image.grid import Array, Grid, Volume, transform_points
from bids_fil.model.lookup import LookupTable
from bids_fil.report.slices import Box, Plane

_SAMPLE_MM = 2.0
_PITCH = np.radians(17)  # from the brain's long axis, which the cerebellum tilts, to the AC-PC line
_STRAYS = 0.05  # percent of the brain that may lie beyond each face of its box
# As fractions of the brain's box, for protocols that do not label them.
_USUAL_HIPPOCAMPI = np.array([[0.31, 0.48, 0.39], [0.69, 0.48, 0.39]])


@dataclass(frozen=True, eq=False)
class Head:
    """Positions are in mm along ``axes``."""

    axes: Array  # (3, 3); the rows point to the head's right, front and top, in the world
    box: Box  # of the brain
    midline: float
    hippocampi: Array  # (2, 3): the left centre, then the right

    @classmethod
    def find(cls, labels: Volume, brain: Array, lookup: LookupTable) -> Head:
        """Find the axes from the mirrored regions, of any protocol, and the shape of the mask ``brain``."""
        every = tuple(slice(None, None, max(round(_SAMPLE_MM / size), 1)) for size in labels.grid.spacing)
        grid, inside = labels.grid.crop(every), brain[every]
        points = transform_points(grid.affine, np.argwhere(inside)) if inside.sum() > 1 else grid.corners
        centres = _centres(Volume(labels.data[every], grid))
        side_of = lookup.sides
        sides = [(r.index, r.mirror) for r in lookup.regions if r.mirror and side_of.get(r.index) == "left"]
        pairs = np.reshape([(centres[a], centres[b]) for a, b in sides if {a, b} <= set(centres)], (-1, 2, 3))
        axes = _axes(points, (pairs[:, 1] - pairs[:, 0]).sum(axis=0))
        box = Box(*np.percentile(points @ axes.T, [_STRAYS, 100 - _STRAYS], axis=0))
        midline = np.median(pairs.mean(axis=1) @ axes[0]) if len(pairs) else box.centre[0]
        hippocampi = box.low + _USUAL_HIPPOCAMPI * (box.high - box.low)
        for region in lookup.regions:
            side = side_of.get(region.index)
            if "hippocampus" in region.name.lower() and region.index in centres and side:
                hippocampi[int(side == "right")] = axes @ centres[region.index]
        return cls(axes, box, float(midline), hippocampi)


def _centres(labels: Volume) -> dict[int, Array]:
    """Return each region's centroid in the world."""
    indices, which = np.unique(labels.data[labels.data != 0], return_inverse=True)
    sums = np.column_stack([np.bincount(which, along) for along in np.nonzero(labels.data)])
    centres = transform_points(labels.grid.affine, sums / np.bincount(which)[:, None])
    return dict(zip(indices.tolist(), centres, strict=True))


def _axes(points: Array, rightward: Array) -> Array:
    """Each axis keeps the sign of the scanner's, so a wrong header shows as a head the wrong way round."""
    right = rightward / np.linalg.norm(rightward) if rightward.any() else np.array([1.0, 0, 0])
    sagittal = points - np.outer(points @ right, right)
    long = np.linalg.eigh(np.cov(sagittal.T)).eigenvectors[:, -1]
    right, long = (axis * np.copysign(1, axis[n]) for n, axis in enumerate((right, long)))
    front = np.cos(_PITCH) * long - np.sin(_PITCH) * np.cross(right, long)
    return np.array([right, front, np.cross(right, front)])


class Cut:
    """A square slice, top row first, that interpolates between the eight voxels around each pixel."""

    def __init__(
        self, grid: Grid, head: Head, plane: Plane, centre: Array, width: float, pixels: int
    ) -> None:
        offsets = (np.arange(pixels, dtype=np.float32) - (pixels - 1) / 2) * np.float32(width / pixels)
        steps = (head.axes @ grid.inverse[:3, :3].T).astype(np.float32)  # voxels for each mm along an axis
        middle = transform_points(grid.inverse, centre @ head.axes).astype(np.float32)
        self._inside = np.ones((pixels, pixels), bool)
        self._voxels = np.zeros((1, pixels, pixels), np.intp)  # flat indices; (8, pixels, pixels) in the end
        self._weights = np.ones((1, pixels, pixels), np.float32)
        for n, size in enumerate(grid.shape):
            at = middle[n] + steps[plane.across, n] * offsets - steps[plane.up, n] * offsets[:, None]
            self._inside &= (at >= -0.5) & (at <= size - 0.5)
            at = at.clip(0, size - 1)
            below = at.astype(np.intp)
            above, share = np.minimum(below + 1, size - 1), at - np.floor(at)
            self._voxels = np.concatenate([self._voxels * size + below, self._voxels * size + above])
            self._weights = np.concatenate([self._weights * (1 - share), self._weights * share])

    def values(self, data: Array) -> Array:
        """Return NaN outside the grid."""
        return np.where(self._inside, (data.take(self._voxels) * self._weights).sum(axis=0), np.nan)

    def labels(self, data: Array) -> Array:
        """The voxels vote with their weights. Return 0 outside the grid."""
        around = data.take(self._voxels)
        winners, mixed = around[0].copy(), (around != around[0]).any(axis=0)
        around, weights = around[:, mixed], self._weights[:, mixed]
        votes = np.array([((around == one) * weights).sum(axis=0) for one in around])
        winners[mixed] = around[votes.argmax(axis=0), np.arange(around.shape[1])]
        return winners * self._inside
