"""What a file's name says about a lesion mask: whether it is one, and of which scan."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from bids_fil.app.names import NATIVE_SPACES, entities_in
from bids_fil.app.options import CONTRASTS, SUFFIXES

_LESION = re.compile(r"lesion|stroke|infarct|tumou?r|resection|wmh")
_UNMOVED = (None, *(space for space in NATIVE_SPACES if space not in CONTRASTS))
_IN_DESC = {"t1": "T1w", "t2": "T2w", "flair": "FLAIR"}  # as in ATLAS's desc-T1lesion


def is_lesion_mask(name: str) -> bool:
    """BIDS has the label L for a lesion, and fMRIPrep the suffix roi.

    >>> [is_lesion_mask(f"sub-1_{end}.nii") for end in ("label-L_mask", "desc-lesion_roi", "hemi-L_mask")]
    [True, True, False]
    """
    entities = entities_in(name)
    what = entities.get("label", entities.get("desc", "")).lower()
    named = "lesion" in what or entities.get("label", "").upper() == "L"
    return named and re.search(r"_(roi|mask)\.nii(\.gz)?$", name) is not None


def may_be_lesion_mask(name: str) -> bool:
    """Whether a user may have meant the image as one, though its name need not be understood."""
    suffix = _suffix(name)
    words = [
        part for part in name.lower().split("_") if not part.startswith(("sub-", "ses-", "task-", "acq-"))
    ]
    hinted = suffix == "roi" or "label-l" in words or any(map(_LESION.search, words))
    return hinted and suffix not in SUFFIXES


def masks_for(scan: str, masks: Iterable[str], suffixes: Collection[str] = ()) -> tuple[str, ...]:
    """Return the masks whose name holds the most of the scan's entities and suffix, and nothing else.

    ``suffixes`` are those of the session's scans. Of two masks that fit equally, fMRIPrep's name wins.

    >>> masks_for("sub-1_run-2_T1w.nii", ["sub-1_label-lesion_roi.nii", "sub-1_space-T1w_label-L_mask.nii"])
    ('sub-1_space-T1w_label-L_mask.nii',)
    >>> masks_for("sub-1_run-2_T1w.nii", ["sub-1_run-1_label-lesion_roi.nii"])
    ()
    """
    name = scan.rpartition("/")[2]
    own, fitting = _parts(name) | {_suffix(name)}, {}
    for mask in masks:
        parts = _said_of_scan(mask.rpartition("/")[2], entities_in(name).get("space"), suffixes)
        if parts is not None and parts <= own:
            fitting[mask] = len(parts), _suffix(mask) == "roi"
    return tuple(mask for mask, rank in fitting.items() if rank == max(fitting.values()))


def _said_of_scan(mask: str, space: str | None, suffixes: Collection[str]) -> set[str] | None:
    """Return the entities and the suffix that a mask's scan must have; None if it is not one in ``space``."""
    entities, parts = entities_in(mask), _parts(mask)
    if space in _UNMOVED and entities.get("space") in CONTRASTS:
        parts.add(entities["space"])
    elif entities.get("space") != space and not {space, entities.get("space")} <= {*_UNMOVED}:
        return None
    named = [suffix for word, suffix in _IN_DESC.items() if word in entities.get("desc", "").lower()]
    return parts | {suffix for suffix in named[-1:] if suffix in suffixes}  # T2FLAIR is a FLAIR


def _parts(name: str) -> set[str]:
    parts = (part for part in name.split("_")[:-1] if not part.startswith(("label-", "desc-", "space-")))
    return {re.sub(r"^(run|echo|chunk)-0+", r"\1-", part) for part in parts}


def _suffix(name: str) -> str:
    return name.rpartition("_")[2].partition(".")[0]
