"""One score for a labelling: the mean Dice that the bundled model would reach against manual labels.

The coefficients are a least-squares fit to healthy and degraded scans; docs/quality.md has its test.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bids_fil.checks.quality import MOTION
from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import bounding_box
from bids_fil.image.smooth import smooth
from bids_fil.tissue.classes import BrainClass

_HEALTHY_DICE = 0.774
_HEALTHY_DETAIL, _DICE_PER_LOG_DETAIL = 0.122, 0.167
_HEALTHY_DISTORTION, _DICE_PER_DISTORTION = 0.33, -0.29
_DICE_PER_MM = -0.012  # of voxel size over 1 mm, along each axis
_DICE_PER_MOTION = -0.010  # ghosts look like detail, so that term misses most of their harm
_DETAIL_SCALE = 2.0  # mm


def predict_dice(grid: Grid, detail: float, quality: Mapping[str, float]) -> float:
    """``grid`` is that of the label map; ``quality`` holds the other measures."""
    coverage = quality["coverage"]
    dice = (
        _HEALTHY_DICE
        + _DICE_PER_LOG_DETAIL * np.log(np.clip(detail / _HEALTHY_DETAIL, 0.01, 1))
        + _DICE_PER_DISTORTION * (quality["distortion"] - _HEALTHY_DISTORTION)
        + _DICE_PER_MOTION * np.nan_to_num(quality[MOTION])
        + _DICE_PER_MM * np.maximum(grid.spacing - 1, 0).sum()
    )
    # That is the Dice of a region of which only a part is labelled.
    return float(np.clip(dice * 2 * coverage / (1 + coverage), 0, 1))


def white_detail(fractions: Volume) -> float:
    """Return how much fine structure the white matter has. Blur erases it, and so does the prior in noise."""
    white = Volume(fractions.data[..., BrainClass.WHITE], fractions.grid)
    if not (present := white.data > 0).any():
        return 0
    white = white.crop(bounding_box(present, np.ceil(3 * _DETAIL_SCALE / white.grid.spacing)))
    white = Volume(white.data / np.float32(255), white.grid)
    fine = smooth(white, _DETAIL_SCALE).data
    fine -= white.data
    return float(np.square(fine, out=fine).sum(dtype=np.float64) / (white.data.sum(dtype=np.float64) + 1))
