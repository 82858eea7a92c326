"""Grids, smooth random fields and plain interpolation for the tests of the numerical code."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Grid, Volume, transform_points
from bids_fil.image.probabilities import CANDIDATES, CERTAIN, LabelProbabilities
from bids_fil.register.warp import Warp


def pose(degrees=(0, 0, 0), shift=(0, 0, 0), scale=1.0):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix() * scale
    affine[:3, 3] = shift
    return affine


def centred(shape, spacing=1.0):
    """Return a grid along the world's axes, with the origin at its centre."""
    return Grid(shape, pose(shift=-(np.array(shape) - 1) / 2 * spacing, scale=spacing))


# Turned, left-handed, and with another length and voxel size along each axis.
OBLIQUE = centred((7, 9, 8), np.array([1.5, 1.0, 2.0])).moved(pose((10, -20, 30), (3, -2, 1), (-1, 1, 1)))


def positions(grid):
    """Return the (*shape, 3) positions of a grid's voxels."""
    return transform_points(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


def points_around(grid, count, margin=2.0):
    """Return random points up to ``margin`` voxels beyond the outermost voxel centres."""
    voxels = np.random.default_rng(1).uniform(-margin, np.array(grid.shape) - 1 + margin, (count, 3))
    return transform_points(grid.affine, voxels).astype(np.float32)


def inside(grid, points):
    voxels = transform_points(grid.inverse, points)
    return ((voxels >= -0.5) & (voxels <= np.array(grid.shape) - 0.5)).all(axis=-1)


def trilinear(data, grid, points):
    """Interpolate each channel with SciPy, repeating the edge."""
    voxels = np.moveaxis(transform_points(grid.inverse, points), -1, 0)
    channels = np.moveaxis(data, -1, 0)
    return np.stack(
        [ndimage.map_coordinates(c, voxels, float, order=1, mode="nearest") for c in channels], -1
    )


def smooth_noise(shape, channels, sigma, seed=0):
    """Return blurred noise with a standard deviation of one."""
    noise = np.random.default_rng(seed).standard_normal((*shape, channels))
    noise = ndimage.gaussian_filter(noise, sigma, mode="wrap", axes=(0, 1, 2))
    return (noise / noise.std()).astype(np.float32)


def warp_from(grid, shifts, before=None, after=None):
    displacement = np.zeros((*grid.shape, 4), np.float32)
    displacement[..., :3] = shifts
    return Warp(Volume(displacement, grid), *(np.eye(4) if m is None else m for m in (before, after)))


def probabilities_from(probability, grid):
    """Keep the likeliest labels of (*shape, labels) probabilities."""
    labels = np.argsort(-probability, axis=-1)[..., :CANDIDATES]
    kept = np.rint(np.take_along_axis(probability, labels, -1) * CERTAIN)
    return LabelProbabilities(*(np.ascontiguousarray(part, np.uint16) for part in (labels, kept)), grid)


def dense_from(labels, probability, count):
    """Return the probability of each of ``count`` labels."""
    return ((labels[..., None] == np.arange(count)) * (probability[..., None] / CERTAIN)).sum(axis=-2)


def assert_likeliest(labels, probability, dense, tolerance=1e-4):
    """Check candidates against the probabilities of all labels. Ties may come in any order."""
    assert_allclose(probability / CERTAIN, -np.sort(-dense)[..., :CANDIDATES], atol=tolerance)
    named, used = np.take_along_axis(dense, labels.astype(int), -1), probability > 0
    assert_allclose(probability[used] / CERTAIN, named[used], atol=tolerance)
