"""Warps as the displacement fields that ANTs and ITK read."""

from __future__ import annotations

import nibabel as nib
import numpy as np

from bids_fil.image.grid import Array, Grid, Volume, transform_points
from bids_fil.image.resample import grid_points

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)


def displacement_image(warp: Volume, step: float | None = None) -> nib.Nifti1Image:
    """Return the field that takes each node of the warp's grid to the position that the warp holds.

    ``step`` rounds it to multiples of so many mm.
    """
    grid, displacement = warp.grid, warp.data - _positions(warp.grid)
    axes = grid.affine[:3, :3] / grid.spacing
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-5):  # ITK refuses a sheared grid
        from scipy.interpolate import RegularGridInterpolator  # slow to import, and rarely needed

        interpolate = RegularGridInterpolator(
            [np.arange(n) for n in grid.shape], displacement, bounds_error=False, fill_value=None
        )
        grid = _enclosing(grid)
        displacement = interpolate(transform_points(warp.grid.inverse, _positions(grid)))
    if step:
        displacement /= step
        np.rint(displacement, out=displacement)
        displacement *= step
    displacement *= _RAS_TO_LPS
    image = nib.Nifti1Image(displacement.astype(np.float32, copy=False)[:, :, :, None, :], grid.affine)
    image.set_qform(grid.affine, "scanner")
    image.set_sform(grid.affine, "scanner")
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    return image


def _positions(grid: Grid) -> Array:
    return grid_points(grid).reshape(*grid.shape, 3)


def _enclosing(grid: Grid) -> Grid:
    """Return a grid along the world's axes that covers this one."""
    low, high = grid.corners.min(axis=0), grid.corners.max(axis=0)
    shape = np.ceil((high - low) / grid.spacing).astype(int) + 1
    return Grid(tuple(shape.tolist()), nib.affines.from_matvec(np.diag(grid.spacing), low))
