"""Bring a scan's intensities to a common range, and find the voxels that hold none."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_fil.compiled.threads import fill_planes
from bids_fil.image.grid import Array, Volume
from bids_fil.image.resample import blur_present, faces, sample
from bids_fil.image.smooth import blur

_CEILING = 3.0  # times the bright end of the range; a few wild voxels must not spill over their neighbours
_LEAST_CLIPPED = 1e-3  # of the voxels
_FEWEST_LEVELS = 20  # with fewer, the brightest is a tissue's own


@dataclass(frozen=True, eq=False)
class Intensities:
    """``volume`` is near 0 in the background, and 1 at the bright end. Blank voxels are 0 in it."""

    volume: Volume
    blank: Array  # bool: the voxel is NaN or holds the value that masking or padding filled in
    offset: float
    ceiling: float = np.inf  # in ``volume``: where the scanner or a converter clipped it
    lesion: Array | None = None  # bool

    def void(self) -> Array:
        """Return the blank regions that reach the edge. Other blanks are dark tissue, rounded to the fill."""
        if not self.blank.any():
            return self.blank
        sigma = np.maximum(1.5 / self.volume.grid.spacing, 0.6)
        regions, count = ndimage.label(blur(self.blank, sigma) > 0.9)
        outer = np.zeros(count + 1, bool)
        outer[faces(regions)] = True
        outer[0] = False
        return self.blank & (blur(outer[regions], sigma) > 0.02)

    def blank_at(self, points: Array) -> Array:
        """Return the share of blank voxels around each point; NaN outside the field of view."""
        return sample(Volume(self.blank, self.volume.grid), points)


def rescale(scan: Volume, lesion: Array | None = None) -> Intensities:
    """Shift and scale by robust statistics, so that the result does not depend on the units."""
    scan = _without_pinholes(scan if lesion is None else _painted_over(scan, lesion))
    blank = np.isnan(scan.data)
    some = scan.data.ravel()[:: 7 if scan.data.size > 1e6 else 1]
    some = some[~np.isnan(some)]
    values, counts = np.unique(some, return_counts=True)
    if not len(values):
        return Intensities(Volume(np.zeros_like(scan.data), scan.grid), blank, 0.0)
    offset = float(np.percentile(some, 0.2))
    if counts.max() > 0.02 * len(some):
        fill = values[counts.argmax()]
        # The commonest value of a coarsely rounded or noiseless scan may well be a tissue's.
        if fill == 0 or fill <= offset or (faces(scan.data) == fill).mean() > 0.5:
            blank |= scan.data == fill
            some = some[some != fill] if len(values) > 1 else some
    tame = np.minimum(some, np.percentile(some, 99))
    scale = float(np.percentile(tame[tame >= min(tame.mean(), tame.max())], 90)) - offset or 1.0

    def rescaled(planes: slice) -> Array:
        values = ((scan.data[planes] - np.float32(offset)) / np.float32(scale)).clip(-0.5, _CEILING)
        return np.where(blank[planes], 0, values)

    data = fill_planes(np.empty_like(scan.data), rescaled)
    clipped = counts[-1] > _LEAST_CLIPPED * counts.sum() and len(values) > _FEWEST_LEVELS
    ceiling = (float(values[-1]) - offset) / scale if clipped else np.inf
    return Intensities(Volume(data, scan.grid), blank, offset, ceiling, lesion)


def raised(values: Array, power: float) -> Array:
    """Raise intensities to a power. Those below black keep their sign.

    >>> raised(np.array([-2.0, 3.0]), 2)
    array([-4.,  9.])
    """
    return fill_planes(
        np.empty_like(values), lambda at: np.copysign(np.abs(values[at]) ** float(power), values[at])
    )


def _painted_over(scan: Volume, lesion: Array) -> Volume:
    """Give a lesion the intensity around it, for the steps that cannot leave it out."""
    around = scan.data[(blur(lesion, 1.0) > 0) & ~lesion]
    return Volume(
        np.where(lesion, np.median(np.nan_to_num(around)) if len(around) else 0, scan.data), scan.grid
    )


def _without_pinholes(scan: Volume) -> Volume:
    """Give scattered NaN the mean of their neighbours. Regions of NaN stay."""
    missing = np.isnan(scan.data)
    return (
        Volume(np.where(missing, blur_present(scan.data, 1.0), scan.data), scan.grid)
        if missing.any()
        else scan
    )
