"""Reading scans and label maps. However a file stores an image, it gives one and the same volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Floats, Grid, Volume, transform_points
from bids_fil.io.header import largest_offset
from bids_fil.io.scan import Scan
from bids_fil.io.source import ImageSource, OpenImage, open_image

MAX_LABEL = 2**31 - 1

_LABEL_ROUNDING = 0.05  # what a slope and an intercept leave of a whole number
_LARGEST_LESION = 0.5  # of the image; a larger one is a mask the other way round
_SAME_GRID = 0.05  # voxels
_NEAREST_VOXEL = 0.5  # up to here, resampling to the nearest voxel would change nothing


class LesionMask(NamedTuple):
    source: ImageSource
    drawn_on: tuple[ImageSource, ...] = ()  # scans outside the set, on one of which it may lie
    is_own: bool = True  # it may have been drawn on a scan of the set


def inspect_scan(source: ImageSource) -> Grid:
    """Return the grid that ``read_scan`` would give, after the checks that need only the header."""
    with open_image(source) as image:
        return image.storage.grid


def read_scan(source: ImageSource) -> Scan:
    """Read a scan as float32, with NaN for every value that is not finite."""
    with open_image(source) as image:
        data = _read_floats(image)
    low, high = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    if not low < high:
        content = "no voxel has a finite value" if np.isnan(low) else f"every voxel is {low:g}"
        raise InputError(f"{image.name}: the image is blank: {content}. Convert the scan again.")
    return Scan(image.name, Volume(data, image.storage.grid), image.storage.warnings, image.storage)


def _read_floats(image: OpenImage) -> Floats:
    data = np.empty(image.storage.grid.shape, np.float32)
    stored = image.storage.stored_view(data)
    with np.errstate(over="ignore", invalid="ignore"):
        for slices, values in image.slabs:
            if values.dtype.kind == "f":
                values = values.astype(np.float32)
                values[~np.isfinite(values)] = np.nan
            stored[:, :, slices] = values
    return data


def read_set(sources: Sequence[ImageSource], lesion_mask: ImageSource | None = None) -> list[Scan]:
    """Read the scans of one head. The mask goes with those on whose grid it lies; it may be empty."""
    scans = [read_scan(source) for source in sources]
    return scans if lesion_mask is None else with_lesion(scans, read_mask(lesion_mask))


def read_mask(source: ImageSource) -> Scan:
    """Read a lesion mask as bool."""
    with open_image(source) as image:
        values = _read_floats(image)
    lesion, warnings = values >= 0.5, []
    if not lesion.any() and np.nan_to_num(values).any():
        warnings.append(f"{image.name}: not used, because no value reaches 0.5. Give the lesion the value 1.")
    if lesion.mean() > _LARGEST_LESION:
        raise InputError(
            f"{image.name}: covers {lesion.mean():.0%} of the image. Expected 1 in the lesion, 0 elsewhere."
        )
    return Scan(image.name, Volume(lesion, image.storage.grid), tuple(warnings))


def lies_on(grid: Grid, other: Grid) -> bool:
    return grid.shape == other.shape and largest_offset(other, grid) <= _NEAREST_VOXEL


def with_lesion(scans: Sequence[Scan], mask: Scan) -> list[Scan]:
    """Add the mask to the lesion of those scans on whose grid it lies."""
    under, lesion = [scan for scan in scans if lies_on(mask.grid, scan.grid)], mask.volume.data
    if not under:
        raise InputError(
            f"{mask.name}: not on the grid of {' or '.join(scan.name for scan in scans)}. Resample the "
            "mask onto it, or label it jointly with the scan that the mask was drawn on."
        )
    first, *others = (
        replace(scan, lesion=lesion if scan.lesion is None else scan.lesion | lesion)
        if scan in under and lesion.any()
        else scan
        for scan in scans
    )
    return [replace(first, warnings=first.warnings + mask.warnings), *others]


def read_label_map(source: ImageSource, like: Scan | None = None, *, cropped: bool = False) -> Scan:
    """Read a label map as int32, with 0 for NaN. With ``like``, it must lie on that scan's grid.

    With ``cropped`` it may also lie on a part of that grid, as 3D Slicer exports it.
    """
    with open_image(source) as image, np.errstate(over="ignore", invalid="ignore"):
        grid, warnings = image.storage.grid, image.storage.warnings
        box = _box_on(like.grid, grid) if like and cropped else (slice(None),) * 3
        if like is not None:
            warnings += _check_same_grid(grid, like.grid.crop(box), like.name, image.name)
            grid = like.grid
        data = np.zeros(grid.shape, np.int32)
        stored = image.storage.stored_view(data[box])
        for slices, values in image.slabs:
            if values.dtype.kind == "f":
                exact = np.where(np.isnan(values), 0, values)
                values = np.rint(exact)
                if (between := np.abs(exact - values) > _LABEL_ROUNDING).any():
                    raise InputError(
                        f"{image.name}: expected whole label numbers, found {exact[between][0]:g}. "
                        "Resample label maps to the nearest neighbour, and save them without scaling."
                    )
            for extreme in (float(values.min()), float(values.max())):
                if not 0 <= extreme <= MAX_LABEL:
                    raise InputError(
                        f"{image.name}: expected labels from 0 to {MAX_LABEL}, found {extreme:.0f}. "
                        "Renumber the regions, with 0 as the background."
                    )
            stored[:, :, slices] = values
    if not data.any():
        raise InputError(f"{image.name}: the label map is blank: every voxel is 0. Export it again.")
    return Scan(image.name, Volume(data, grid), warnings, image.storage if like is None else like.storage)


def read_label_parts(sources: Sequence[ImageSource], like: Scan) -> Scan:
    """Read a user's label map, which may be cropped, and come in a file for each hemisphere."""
    whole = read_label_map(sources[0], like, cropped=True)
    for part in (read_label_map(source, like, cropped=True) for source in sources[1:]):
        first, second, name = whole.volume.data, part.volume.data, f"{whole.name} and {part.name}"
        if clashes := np.count_nonzero((first != second) & (first != 0) & (second != 0)):
            raise InputError(f"{name}: give {clashes} voxels two labels. Clear those in one of the maps.")
        whole = Scan(name, Volume(np.maximum(first, second), like.grid), whole.warnings + part.warnings)
    return whole


def _box_on(whole: Grid, part: Grid) -> tuple[slice, ...]:
    """Return the voxels that a cropped grid holds; all of them if it is no crop."""
    low = np.rint(transform_points(whole.inverse, part.affine[:3, 3])).astype(int)
    box = tuple(map(slice, low, low + part.shape))
    inside = (low >= 0).all() and (low + part.shape <= whole.shape).all()
    return box if inside and largest_offset(whole.crop(box), part) <= _SAME_GRID else (slice(None),) * 3


def _check_same_grid(grid: Grid, own: Grid, scan: str, name: str) -> tuple[str, ...]:
    """Refuse a grid that is not the scan's, and return a warning if it nearly is."""
    way_out = "Resample the label map onto the scan, to the nearest neighbour."
    if grid.shape != own.shape:
        found, expected = (" x ".join(map(str, shape)) for shape in (grid.shape, own.shape))
        raise InputError(f"{name}: not on the grid of {scan}: {found} voxels, not {expected}. {way_out}")
    offset = largest_offset(own, grid)
    if offset > _NEAREST_VOXEL:
        raise InputError(
            f"{name}: not on the grid of {scan}: their affines differ by up to {offset:.1f} voxels. "
            f"{way_out} If only its header is wrong, copy the scan's."
        )
    if offset > _SAME_GRID:
        return (f"{name}: lies up to {offset:.2f} voxels off the grid of {scan}, and was put on it.",)
    return ()
