"""Lesion masks that were drawn on another scan of the head than those that are labelled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bids_fil.image.grid import Volume
from bids_fil.image.resample import resample
from bids_fil.io.read import LesionMask, inspect_scan, lies_on, read_mask, read_scan, with_lesion
from bids_fil.io.repair import repair_intensities
from bids_fil.io.scan import Scan
from bids_fil.io.source import ImageSource
from bids_fil.pipeline.fit import motion_between
from bids_fil.register.rigid import is_aligned


def read_masked(sources: Sequence[ImageSource], masks: Sequence[LesionMask]) -> list[Scan]:
    """Read the scans of one head, with all that the masks cover as their lesion."""
    scans = [read_scan(source) for source in sources]
    for mask in masks:
        drawn = read_mask(mask.source)
        on_set = any(lies_on(drawn.grid, scan.grid) for scan in scans)
        others = (other for other in mask.drawn_on if lies_on(drawn.grid, inspect_scan(other)))
        if not (mask.is_own and on_set) and (other := next(others, None)) is not None:
            drawn = _aligned(drawn, read_scan(other), scans[0])
        scans = with_lesion(scans, drawn)
    return scans


def _aligned(mask: Scan, origin: Scan, target: Scan) -> Scan:
    """Return the mask, which lies on ``origin``, on the grid of ``target``. It is empty if that fails."""
    lesion = np.zeros(target.grid.shape, bool)
    if not mask.volume.data.any():
        return Scan(mask.name, Volume(lesion, target.grid), mask.warnings)
    fixed, moving = (repair_intensities(scan).volume for scan in (target, origin))
    motion = motion_between(fixed, moving)
    cause = f"{origin.name}, on which it was drawn, could not be aligned with {target.name}"
    if is_aligned(fixed, moving, motion):
        share = Volume(mask.volume.data.astype(np.float32), origin.grid)
        lesion = resample(share.moved(np.linalg.inv(motion).astype(np.float64)), target.grid).data >= 0.5
        cause = f"it fills no voxel of {target.name}"
    warning = f"{mask.name}: not used, because {cause}. Draw it on that scan, or resample it onto that."
    return Scan(mask.name, Volume(lesion, target.grid), () if lesion.any() else (warning,))
