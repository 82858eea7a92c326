"""What a NIfTI header says about geometry: checked, repaired, and carried over to outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, ornt_transform

from bids_fil.errors import InputError
from bids_fil.image.grid import Affine, Array, Grid, closest_to_ras

MAX_VOXELS = 10**9
VOXEL_SIZES = (0.02, 50.0)  # mm
MAX_FIELD_OF_VIEW = 2500.0  # mm

_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}  # by NIfTI code; any other is millimetres
_MIN_SQUARENESS = 0.1  # a voxel's volume, as a share of that of a box with the same edges
_FORMS_AGREE = 0.5  # voxels; a qform cannot hold the shear of a slightly skewed sform
_ITK_AGREES = 0.1  # voxels
_SCANNER = 1  # a NIfTI code
_RAS = np.array([[0, 1], [1, 1], [2, 1]])
_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "sform_code", "srow_x", "srow_y", "srow_z", "qform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)
_CONVERT_AGAIN = "Convert the scan again from DICOM, or correct the header."


@dataclass(frozen=True, eq=False)
class Storage:
    """How a file lays out its voxels."""

    header: nib.Nifti1Header  # the three spatial axes and their geometry, nothing else
    orientation: Array  # for each stored axis: the axis of `grid` that it becomes, and 1 or -1
    grid: Grid  # in millimetres, in the voxel order closest to RAS+
    warnings: tuple[str, ...]

    def stored_view(self, data: Array) -> Array:
        """Return a view of an array on ``grid``, with the axes as the file has them."""
        return apply_orientation(data, ornt_transform(_RAS, self.orientation))

    def to_image(self, data: Array) -> nib.Nifti1Image:
        """Return an array on ``grid`` as an image that any viewer puts where it puts the file."""
        kind = nib.Nifti2Image if isinstance(self.header, nib.Nifti2Header) else nib.Nifti1Image
        return kind(self.stored_view(data), self.header.get_best_affine(), self.header, dtype=data.dtype)


def check_header(header: nib.Nifti1Header, name: str, volumes: int = 1) -> Storage:
    """Refuse a header that does not describe ``volumes`` real 3D volumes at a known place, or repair it."""
    shape = _check_shape(header, name, volumes)
    _check_data_type(header, name)
    warnings: list[str] = []
    geometry = _copy_geometry(header, shape)
    with np.errstate(all="ignore"):  # a damaged header can hold any number
        affine = _choose_affine(geometry, name, warnings)
        if geometry["sform_code"] == 0 and (header["pixdim"][1:4] < 0).any():
            warnings.append(f"{name}: ignored the sign of a negative voxel size. Check left and right.")
        affine = _to_millimetres(Grid(shape, affine), int(header["xyzt_units"]) & 7, name, warnings)
    orientation = closest_to_ras(affine)
    return Storage(geometry, orientation, Grid(shape, affine).reordered(orientation), tuple(warnings))


def _check_shape(header: nib.Nifti1Header, name: str, volumes: int) -> tuple[int, ...]:
    rank, *sizes = header["dim"].tolist()
    if not 1 <= rank <= 7 or min(sizes[:rank]) < 1:
        raise InputError(f"{name}: the header is corrupt (dim is {[rank, *sizes]}). Copy the file again.")
    shape, found = (*sizes[:rank], 1, 1)[:3], math.prod(sizes[3:rank])
    size = " x ".join(map(str, shape))
    if found != volumes:
        if volumes == 1:
            raise InputError(
                f"{name}: expected one 3D volume, found {found}. If this is a time series, move it to func/. "
                "Otherwise save each volume as a file of its own."
            )
        raise InputError(
            f"{name}: expected two volumes (PDw, then T2w), found {found}. "
            "Save each contrast as a file of its own, with its own suffix."
        )
    if min(shape) == 1:
        raise InputError(f"{name}: expected a 3D volume, found a single slice ({size}). Use the whole scan.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{name}: {size} voxels are over the limit of {MAX_VOXELS:,}. Crop or downsample it."
        )
    return shape


def _check_data_type(header: nib.Nifti1Header, name: str) -> None:
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        dtype = np.dtype("V")
    if dtype.kind == "c":
        raise InputError(f"{name}: expected real values, found complex ones. Save the magnitude instead.")
    if dtype.names:
        raise InputError(f"{name}: expected one value a voxel, found RGB colours. Use the original scan.")
    if dtype.kind not in "iuf":
        raise InputError(
            f"{name}: NIfTI data type {header['datatype']} is not supported. Save it as float32."
        )


def _copy_geometry(header: nib.Nifti1Header, shape: tuple[int, ...]) -> nib.Nifti1Header:
    """Return a new header with this geometry, mended as nibabel mends it on loading."""
    geometry = nib.Nifti2Header() if isinstance(header, nib.Nifti2Header) else nib.Nifti1Header()
    geometry.set_data_shape(shape)
    for field in _GEOMETRY_FIELDS:
        geometry[field] = header[field]
    for field in ("sform_code", "qform_code"):
        if int(geometry[field]) not in nib.nifti1.xform_codes.value_set():
            geometry[field] = 0
    pixdim = geometry["pixdim"]
    pixdim[0], pixdim[1:4], pixdim[4:] = -1 if pixdim[0] == -1 else 1, np.abs(pixdim[1:4]), 1
    return geometry


def _choose_affine(header: nib.Nifti1Header, name: str, warnings: list[str]) -> Affine:
    """Follow the NIfTI rule: the sform if it has a code, else the qform."""
    if not header["sform_code"] and not header["qform_code"]:
        raise InputError(
            f"{name}: the header has no orientation (neither sform nor qform is set), so left and right "
            f"cannot be known. {_CONVERT_AGAIN}"
        )
    try:
        qform = header.get_qform()
    except ValueError:  # the quaternion is no rotation
        qform = np.full((4, 4), np.nan)
    form, affine = ("sform", header.get_sform()) if header["sform_code"] else ("qform", qform)
    grid = Grid(header.get_data_shape(), affine)
    if not np.isfinite(affine).all():
        raise InputError(f"{name}: the affine ({form}) holds invalid numbers. {_CONVERT_AGAIN}")
    if not grid.voxel_volume > _MIN_SQUARENESS * grid.spacing.prod() > 0:
        raise InputError(f"{name}: the affine ({form}) is singular: it flattens the voxels. {_CONVERT_AGAIN}")
    if header["qform_code"] and not largest_offset(grid, Grid(grid.shape, qform)) <= _FORMS_AGREE:
        mirrored = np.linalg.det(affine) * np.linalg.det(qform) < 0
        warnings.append(
            f"{name}: the sform and the qform disagree; the sform was used."
            + (" One is the mirror image of the other: check left and right." if mirrored else "")
        )
    if header["sform_code"] and _itk_reads_otherwise(header, grid, qform):
        warnings.append(
            f"{name}: ITK and ANTs will not place this scan by its sform, as bids-fil does, so saved "
            "transforms will not fit it there. Make the sform, the qform and the voxel sizes agree."
        )
    return affine


def _itk_reads_otherwise(header: nib.Nifti1Header, sform: Grid, qform: Affine) -> bool:
    """ITK takes voxel sizes from pixdim, and prefers the qform to a sheared or non-scanner sform."""
    axes = sform.affine[:3, :3] / sform.spacing
    preferred = header["sform_code"] == _SCANNER and np.allclose(axes.T @ axes, np.eye(3), atol=1e-4)
    rescaled = sform.affine * [*(header["pixdim"][1:4] / sform.spacing), 1]
    theirs = qform if header["qform_code"] and not preferred else rescaled
    return largest_offset(sform, Grid(sform.shape, theirs)) > _ITK_AGREES


def largest_offset(grid: Grid, other: Grid) -> float:
    """Return how far apart two grids of one shape lie at most, in voxels along an axis of the first."""
    return float(np.abs((other.corners - grid.corners) @ grid.inverse[:3, :3].T).max())


def _to_millimetres(grid: Grid, code: int, name: str, warnings: list[str]) -> Affine:
    def plausible(spacing: Array) -> bool:
        return bool(VOXEL_SIZES[0] <= spacing.min() and spacing.max() <= VOXEL_SIZES[1])

    unit, scale = _UNITS.get(code, ("millimetres", 1.0))
    if not plausible(scale * grid.spacing) and plausible(grid.spacing):
        warnings.append(f"{name}: the header says {unit}, but its voxel sizes were taken as millimetres.")
        scale = 1.0
    spacing = scale * grid.spacing
    if not plausible(spacing):
        raise InputError(
            f"{name}: voxels of {' x '.join(f'{size:.3g}' for size in spacing)} mm are outside the limits of "
            f"{VOXEL_SIZES[0]:g} to {VOXEL_SIZES[1]:g} mm. Correct the header's voxel sizes or its units."
        )
    if (extent := (spacing * grid.shape).max()) > MAX_FIELD_OF_VIEW:
        raise InputError(
            f"{name}: a field of view of {extent:.0f} mm is over the limit of {MAX_FIELD_OF_VIEW:.0f} mm. "
            "Correct the header's voxel sizes, or crop the image."
        )
    return np.diag([scale, scale, scale, 1.0]) @ grid.affine
