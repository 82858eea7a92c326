"""Which lesion masks a set of scans is labelled with, and why the others are not used."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from bids_fil.app.inputs.anatomical import Anatomical
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.filenames import template_space_in
from bids_fil.app.inputs.lesions import is_lesion_mask, masks_for
from bids_fil.app.names import entities_in, template_space_of
from bids_fil.app.options import CONTRASTS
from bids_fil.errors import InputError


class Mask(NamedTuple):
    relative: str
    is_own: bool  # its name fits a scan of the set
    drawn_on: tuple[Anatomical, ...]  # the scans outside the set that its name fits


def masks_of(scans: Sequence[Anatomical]) -> tuple[Mask, ...]:
    """Return the masks of the set's own scans, or else those of the session's other contrasts."""
    paths = {scan.relative for scan in scans}
    others = [other for other in scans[0].neighbours if other.relative not in paths]
    own = [scan for scan in scans if scan.lesion_masks]
    owners = own or [other for other in others if _can_lend(other, scans)]
    for scan in owners:
        if scan.lesion_masks[1:]:
            names = " and ".join(mask.rpartition("/")[2] for mask in scan.lesion_masks)
            raise InputError(f"{names} are lesion masks of the same scan, {scan.path.name}. Merge them.")
    return tuple(
        Mask(mask, bool(own), tuple(other for other in others if mask in other.lesion_masks))
        for mask in dict.fromkeys(scan.lesion_masks[0] for scan in owners)
    )


def _can_lend(other: Anatomical, scans: Sequence[Anatomical]) -> bool:
    """A mask that names one run of a contrast is not meant for another run of it.

    The answer must not depend on the options, and they decide which unvalidated contrasts are listed.
    """
    first = scans[0]
    return (
        other.contrast in CONTRASTS
        and template_space_of(other.entities) == template_space_of(first.entities)
        and dict(other.entities).get("chunk") == dict(first.entities).get("chunk")
        and all(other.contrast != scan.contrast or other.acquisition == scan.acquisition for scan in scans)
    )


def unused_masks(
    dataset: Dataset, subject: str, labelled: Collection[str], used: Collection[str]
) -> Iterator[str]:
    """Yield a sentence on each file that may be a mask of the ``labelled`` scans, and is not ``used``.

    Paths are relative to the dataset.
    """
    sessions = {_session_of(scan) for scan in labelled}
    for mask in dataset.possible_masks(subject) if labelled else ():
        session = _session_of(mask)
        if mask in used or not (session is None or {session, None} & sessions):
            continue
        if not mask.startswith("derivatives/") or not any(
            _session_of(one) in (session, None) for one in used
        ):
            yield f"{mask}: not used, because {_reason(PurePosixPath(mask), labelled, used)}"


def _reason(mask: PurePosixPath, labelled: Collection[str], used: Collection[str]) -> str:
    session = _session_of(str(mask))
    beside = [scan for scan in labelled if _session_of(scan) == session]
    if mask.parts[0] == "derivatives" or mask.parent.name != "anat":
        return (
            "lesion masks are taken only from the scans' own anat folder. To use it, copy or link it there."
        )
    if not is_lesion_mask(mask.name):
        return "its name is not that of a lesion mask. To use it, end it in _label-L_mask.nii.gz."
    if not beside:
        return (
            "no labelled scan lies beside it. Put it in the anat folder of the session that it was drawn on."
        )
    space = entities_in(mask.name).get("space")
    if all(template_space_in(scan) != template_space_in(mask.name) for scan in beside):
        where = f"space-{space}" if space else "the native space"
        return f"it lies in {where}, and the labelled scans do not. Resample it onto them."
    if rivals := [one.rpartition("/")[2] for one in used if _session_of(one) == session]:
        return f"the labelled scans have {' and '.join(sorted(rivals))}. To use it too, merge it into that."
    if any(masks_for(scan, [str(mask)]) for scan in beside):
        return "the scans were labelled without it. Run the participant level again."
    return "its name fits no scan that is labelled or can be aligned. Give it the entities of its scan."


def _session_of(relative: str) -> str | None:
    return next((part for part in relative.split("/")[:-1] if part.startswith("ses-")), None)
