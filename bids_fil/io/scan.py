"""A scan as the pipeline sees it, and the way back to how its file stored it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np

from bids_fil.image.grid import Array, Grid, Volume
from bids_fil.io.header import Storage


def voxel_digest(data: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(data).data).hexdigest()


@dataclass(frozen=True, eq=False)
class Scan:
    """One 3D image, in the voxel order closest to RAS+ and in millimetres, however it was stored."""

    name: str  # for messages
    volume: Volume  # C-contiguous; a scan is float32 with NaN for non-finite values, a label map int32
    warnings: tuple[str, ...] = ()
    storage: Storage | None = None  # None if it never was a file or a nibabel image
    lesion: Array | None = None  # bool: the voxels that are to be left out

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @cached_property
    def digest(self) -> str:
        """A hash of the voxel values that does not depend on the file's name or voxel order."""
        return voxel_digest(self.volume.data)

    def to_image(self, data: Array) -> nib.Nifti1Image:
        """Return an array of this scan's grid as an image with the file's own shape, order and affine.

        The image has three axes even if the file had a fourth of length one. It keeps the array's data
        type, except for those that viewers lack: bool becomes uint8, and int64 becomes int32.
        """
        if data.shape[:3] != self.grid.shape:
            raise ValueError(f"expected an array of shape {self.grid.shape}, got {data.shape}")
        if data.dtype in (np.bool_, np.int64):
            data = data.astype(np.uint8 if data.dtype == np.bool_ else np.int32)
        if self.storage is not None:
            return self.storage.to_image(data)
        image = nib.Nifti1Image(data, self.grid.affine)
        image.header.set_xyzt_units("mm")
        return image
