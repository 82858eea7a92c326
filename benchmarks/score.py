"""Dice for the benchmarks. It uses nothing of the product, so that a fault there cannot hide itself."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

# The 134 regions that the MICCAI 2012 challenge scored.
NON_CORTICAL = (4, 11, 23, 30, 31, 32, *range(35, 42), *range(44, 53), *range(55, 63), 69, 71, 72, 73, 75, 76)
CORTICAL = tuple(sorted({*range(100, 208)} - {110, 111, 126, 127, 130, 131, 158, 159, 188, 189}))
REGIONS = NON_CORTICAL + CORTICAL
NO_DATA = -1


class Scores(NamedTuple):
    overall: float
    non_cortical: float
    cortical: float


def array(image: nib.Nifti1Image) -> np.ndarray:
    return np.asarray(image.dataobj).astype(np.int32)


def voxel_counts(labels: np.ndarray, regions: Collection[int] = REGIONS) -> np.ndarray:
    return np.bincount(labels[labels > 0], minlength=max(regions) + 1)[list(regions)]


def mean_dice(reference: np.ndarray, labels: np.ndarray, regions: Collection[int] = REGIONS) -> float:
    """Return the mean over those of the regions that the reference holds, where ``labels`` has data."""
    reference = np.where(labels == NO_DATA, 0, reference)
    first, second = voxel_counts(reference, regions), voxel_counts(labels, regions)
    both = voxel_counts(labels[labels == reference], regions)
    return float(np.mean(2 * both[first > 0] / (first + second)[first > 0]))


def scores(reference: np.ndarray, labels: np.ndarray) -> Scores:
    return Scores(*(mean_dice(reference, labels, regions) for regions in (REGIONS, NON_CORTICAL, CORTICAL)))


def pair_scores(first: nib.Nifti1Image, second: nib.Nifti1Image, *, align: bool = True) -> Scores:
    """Compare two labellings of one person on the grid of the first."""
    motion = centroid_motion(first, second) if align else np.eye(4)
    return scores(
        array(first),
        reslice(array(second), np.linalg.inv(second.affine) @ motion @ first.affine, first.shape),
    )


def centroid_motion(first: nib.Nifti1Image, second: nib.Nifti1Image) -> np.ndarray:
    """Return the rigid motion that best takes the centroids of the first map's regions to the second's."""
    shared = np.array(REGIONS)[(voxel_counts(array(first)) > 0) & (voxel_counts(array(second)) > 0)]
    source, target = _centroids(first, shared), _centroids(second, shared)
    # A region that one field of view cuts has another centroid there, so the worst fifth is left out.
    misfit = np.linalg.norm(apply_affine(_procrustes(source, target), source) - target, axis=1)
    kept = misfit <= np.percentile(misfit, 80)
    return _procrustes(source[kept], target[kept])


def reslice(labels: np.ndarray, to_voxel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give each new voxel the label whose mask is largest there after linear interpolation."""
    covered = ndimage.affine_transform(
        np.ones(labels.shape, np.float32), to_voxel, 0, shape, order=1, mode="grid-constant"
    )
    best, out = 1 - covered, np.full(shape, NO_DATA, np.int32)
    for label, box in enumerate(ndimage.find_objects(labels + 1)):
        if box is None:
            continue
        edges = np.stack(np.meshgrid(*((axis.start - 1, axis.stop) for axis in box)), -1).reshape(-1, 3)
        reach = apply_affine(np.linalg.inv(to_voxel), edges)
        low, high = (
            np.ceil(end).clip(0, shape).astype(int) for end in (reach.min(axis=0), reach.max(axis=0))
        )
        if (high > low).all():
            local = _shift(-axis.start for axis in box) @ to_voxel @ _shift(low)
            mask = (labels[box] == label).astype(np.float32)
            weight = ndimage.affine_transform(
                mask, local, 0, tuple(high - low), order=1, mode="grid-constant"
            )
            there = tuple(map(slice, low, high))
            out[there][weight > best[there]] = label
            np.maximum(best[there], weight, out=best[there])
    return out


def _shift(voxels: Iterable[int]) -> np.ndarray:
    return from_matvec(np.eye(3), list(voxels))


def _centroids(image: nib.Nifti1Image, regions: np.ndarray) -> np.ndarray:
    labels = array(image)
    return apply_affine(image.affine, ndimage.center_of_mass(labels > 0, labels, regions))


def _procrustes(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    start, end = source.mean(axis=0), target.mean(axis=0)
    rotation = Rotation.align_vectors(target - end, source - start)[0]
    return from_matvec(rotation.as_matrix(), end - rotation.apply(start))
