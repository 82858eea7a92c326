"""The ways in which scans of one anatomy differ, each as a function of a scan and its brain mask.

Scans are in RAS order. A variant keeps the world, so that its labels can be compared in place.
"""

from collections.abc import Callable

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.score import array, mean_dice, pair_scores

Array = np.ndarray
Image = tuple[Array, Array]  # voxels and affine
Variant = Callable[[Array, Array, Array], Image]
VARIANTS: dict[str, Variant] = {}


def variant(function: Variant) -> Variant:
    VARIANTS[function.__name__] = function
    return function


def spacing(affine: Array) -> Array:
    return nib.affines.voxel_sizes(affine)


def distance(mask: Array, affine: Array) -> Array:
    return ndimage.distance_transform_edt(~mask, spacing(affine))


def extent(brain: Array, axis: int) -> Array:
    return np.flatnonzero(brain.any(axis=tuple({0, 1, 2} - {axis})))[[0, -1]]


def shifted(affine: Array, voxels: list[int]) -> Array:
    return affine @ from_matvec(np.eye(3), voxels)


@variant
def scaled_to_one(data: Array, affine: Array, brain: Array) -> Image:
    return data / data.max(), affine


@variant
def scaled_to_millions(data: Array, affine: Array, brain: Array) -> Image:
    return data * 1e4, affine


@variant
def negative(data: Array, affine: Array, brain: Array) -> Image:
    return data - np.median(data[brain]).round(), affine


@variant
def other_voxel_order(data: Array, affine: Array, brain: Array) -> Image:
    image = nib.Nifti1Image(data, affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    return np.asarray(image.dataobj), image.affine


@variant
def nan_and_infinity(data: Array, affine: Array, brain: Array) -> Image:
    rng, data = np.random.default_rng(0), data.copy()
    data.flat[rng.integers(data.size, size=3000)] = [np.nan, np.inf, -np.inf] * 1000
    return data, affine


@variant
def bright_voxels(data: Array, affine: Array, brain: Array) -> Image:
    rng, data = np.random.default_rng(0), data.copy()
    data.flat[rng.integers(data.size, size=200)] = 1000 * data.max()
    return data, affine


@variant
def strong_bias(data: Array, affine: Array, brain: Array) -> Image:
    x, y, z = np.ix_(*(np.linspace(-1, 1, n) for n in data.shape))
    return data * np.exp(0.5 * x + 0.4 * y**2 - 0.5 * z + 0.3 * x * y), affine


def air(data: Array, brain: Array) -> Array:
    head = ndimage.binary_closing(data > 0.2 * np.median(data[brain]), iterations=2)
    return ~(ndimage.binary_fill_holes(head) | brain)


@variant
def zeroed_background(data: Array, affine: Array, brain: Array) -> Image:
    return np.where(air(data, brain), 0, data), affine


@variant
def noisy_background(data: Array, affine: Array, brain: Array) -> Image:
    """As in MP2RAGE's UNIT1, where whatever has no signal takes any value."""
    noise = np.random.default_rng(0).uniform(0, 1.3 * np.percentile(data[brain], 95), data.shape)
    return np.where(
        (data < 0.15 * np.median(data[brain])) & (distance(brain, affine) > 2), noise, data
    ), affine


@variant
def defaced(data: Array, affine: Array, brain: Array) -> Image:
    _, y, z = np.indices(data.shape, sparse=True)
    face = (y > np.interp(0.65, [0, 1], extent(brain, 1))) & (z < np.mean(extent(brain, 2)))
    return np.where(face & (distance(brain, affine) > 6), 0, data), affine


@variant
def stripped_tightly(data: Array, affine: Array, brain: Array) -> Image:
    return data * brain, affine


@variant
def stripped_loosely(data: Array, affine: Array, brain: Array) -> Image:
    return data * (distance(brain, affine) < 6), affine


@variant
def neck_and_shoulders(data: Array, affine: Array, brain: Array) -> Image:
    """The lowest slice goes on for 100 mm, and then widens, in a field of view of over 400 mm."""
    side, below = int(100 / spacing(affine)[0]), int(170 / spacing(affine)[2])
    out = np.pad(np.pad(data, [(0, 0), (0, 0), (below, 0)], "edge"), [(side, side), (0, 0), (0, 0)])
    shoulders = out[side // 4 : -side // 4, data.shape[1] // 5 : data.shape[1] * 3 // 5, : below * 2 // 5]
    shoulders[:] = np.median(data[brain]) * np.random.default_rng(0).uniform(0.5, 1.1, shoulders.shape)
    return out, shifted(affine, [-side, 0, -below])


@variant
def top_cut_off(data: Array, affine: Array, brain: Array) -> Image:
    return data[:, :, : extent(brain, 2)[1] - int(20 / spacing(affine)[2])], affine


@variant
def cerebellum_cut_off(data: Array, affine: Array, brain: Array) -> Image:
    start = extent(brain, 2)[0] + int(40 / spacing(affine)[2])
    return data[:, :, start:], shifted(affine, [0, 0, start])


@variant
def oblique_voxels(data: Array, affine: Array, brain: Array) -> Image:
    """Resampled on a grid that is turned by 20 degrees and slightly sheared."""
    matrix = Rotation.from_rotvec([12, -10, 12], degrees=True).as_matrix() @ [
        [1, 0.01, 0],
        [0, 1, 0.01],
        [0, 0, 1],
    ]
    centre = np.array(ndimage.center_of_mass(brain))
    to_old = from_matvec(matrix, centre - matrix @ centre)
    return ndimage.affine_transform(data, to_old, order=3), affine @ to_old


def thick_slices(data: Array, affine: Array, mm: float) -> Image:
    step = max(round(mm / spacing(affine)[2]), 1)
    kept = data[:, :, : data.shape[2] // step * step]
    return kept.reshape(*data.shape[:2], -1, step).mean(axis=-1), affine @ from_matvec(
        np.diag([1, 1, step]), [0, 0, (step - 1) / 2]
    )


@variant
def slices_of_3_mm(data: Array, affine: Array, brain: Array) -> Image:
    return thick_slices(data, affine, 3)


@variant
def slices_of_5_mm(data: Array, affine: Array, brain: Array) -> Image:
    return thick_slices(data, affine, 5)


@variant
def voxels_of_half_a_mm(data: Array, affine: Array, brain: Array) -> Image:
    to_old = from_matvec(np.diag(0.5 / spacing(affine)))
    shape = tuple((np.array(data.shape) * spacing(affine) / 0.5).astype(int))
    return ndimage.affine_transform(data, np.diag(to_old)[:3], output_shape=shape, order=3), affine @ to_old


# These change the header's world and no voxel, so their labels are compared voxel by voxel.
MOTIONS = {
    "origin_far_away": from_matvec(np.eye(3), [900, -1500, 400]),
    "turned_by_40_degrees": from_matvec(Rotation.from_rotvec([30, 15, -22], degrees=True).as_matrix()),
}


def make(name: str, scan: nib.Nifti1Image, brain: np.ndarray) -> nib.Nifti1Image:
    data = np.asarray(scan.dataobj, np.float32)
    data, affine = (
        (data, MOTIONS[name] @ scan.affine) if name in MOTIONS else VARIANTS[name](data, scan.affine, brain)
    )
    return nib.Nifti1Image(data.astype(np.float32), affine)


def dice_with_original(name: str, original: nib.Nifti1Image, labels: nib.Nifti1Image) -> float:
    """Compare a variant's labels with the original's, on the original's grid where both have data."""
    if name in MOTIONS:
        return mean_dice(array(original), array(labels))
    return pair_scores(original, labels, align=False).overall


def brain_of(labels: nib.Nifti1Image) -> np.ndarray:
    return ndimage.binary_fill_holes(ndimage.binary_closing(np.asarray(labels.dataobj) > 0, iterations=2))
