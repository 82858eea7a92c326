"""Which lesion mask belongs to a scan. Masks are named as for fMRIPrep, and lie beside the scans."""

from __future__ import annotations

import re
from collections.abc import Iterable

_ENDING = re.compile(r"_label-lesion(_desc-[^_]+)?_roi\.nii(\.gz)?$")


def is_lesion_mask(name: str) -> bool:
    return _ENDING.search(name) is not None


def masks_for(scan: str, masks: Iterable[str]) -> tuple[str, ...]:
    """Return the masks whose name holds the most of the scan's entities and suffix, and nothing else.

    >>> masks_for("sub-1_run-2_T1w.nii", ["sub-1_label-lesion_roi.nii", "sub-1_T1w_label-lesion_roi.nii"])
    ('sub-1_T1w_label-lesion_roi.nii',)
    >>> masks_for("sub-1_run-2_T1w.nii", ["sub-1_run-1_label-lesion_roi.nii"])
    ()
    """
    own = _parts(re.sub(r"\.nii(\.gz)?$", "", scan))
    space = {part for part in own if part.startswith("space-")}  # a native mask fits no resampled scan
    fitting = {mask: len(parts) for mask in masks if space <= (parts := _parts(_ENDING.sub("", mask))) <= own}
    return tuple(mask for mask, count in fitting.items() if count == max(fitting.values()))


def _parts(stem: str) -> set[str]:
    return {re.sub(r"^(run|echo|chunk)-0+", r"\1-", part) for part in stem.rpartition("/")[2].split("_")}
