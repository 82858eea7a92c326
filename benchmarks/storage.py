"""Other files for the same measurement. Each keeps the head's voxels, so its volumes should not move."""

from collections.abc import Callable

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

Variant = Callable[[nib.Nifti1Image], nib.Nifti1Image]


def _stored(data: np.ndarray, affine: np.ndarray, form: str = "sform", units: str = "mm") -> nib.Nifti1Image:
    """Return the image as it is read back from a file, whose header rounds the geometry."""
    image = nib.Nifti1Image(data, None)
    image.header.set_zooms(nib.affines.voxel_sizes(affine))
    image.header.set_xyzt_units(units)
    (image.header.set_sform if form == "sform" else image.header.set_qform)(affine, "scanner")
    return nib.Nifti1Image.from_bytes(image.to_bytes())


def _voxels(scan: nib.Nifti1Image) -> np.ndarray:
    return scan.get_fdata(dtype=np.float32)


def qform(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    return _stored(_voxels(scan), scan.affine, "qform")


def metres(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    return _stored(_voxels(scan), np.diag([1e-3, 1e-3, 1e-3, 1]) @ scan.affine, units="meter")


def voxel_order(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    other = scan.as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    return _stored(_voxels(other), other.affine)


def padded(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    """With planes of zeros on both sides of the head, in front, behind and above."""
    scan, planes = nib.as_closest_canonical(scan), np.array([(3, 2), (1, 4), (0, 5)])
    return _stored(np.pad(_voxels(scan), planes), scan.affine @ from_matvec(np.eye(3), -planes[:, 0]))


def cropped(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    """Without a few of the outermost planes at those faces."""
    smaller = nib.as_closest_canonical(scan).slicer[1:-2, 3:-1, :-3]
    return _stored(_voxels(smaller), smaller.affine)


def turned(scan: nib.Nifti1Image) -> nib.Nifti1Image:
    """With a header that is turned by 30 degrees."""
    rotation = Rotation.from_rotvec([20, -10, 20], degrees=True).as_matrix()
    return _stored(_voxels(scan), from_matvec(rotation) @ scan.affine)


STORAGE: list[Variant] = [qform, metres, voxel_order]
FRAMING: list[Variant] = [padded, cropped, turned]
