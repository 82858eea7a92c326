"""The inputs of a labelling, by their content, and whether a finished one still has them."""

from __future__ import annotations

import logging
from collections.abc import Collection
from functools import cached_property, lru_cache
from pathlib import Path

from bids_fil.app.inputs.anatomical import Anatomical
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import Job
from bids_fil.app.outputs.records import Finished, InputFile, Inputs, output_subjects
from bids_fil.errors import InputError
from bids_fil.io.files import checksum, is_dangling, is_listed, reading
from bids_fil.io.read import inspect_scan
from bids_fil.io.source import Frame

log = logging.getLogger(__name__)

_RERUN = "Run the participant level again."


def identify_inputs(job: Job, earlier: Collection[Inputs]) -> Inputs:
    """Hash the files' content: times change with every copy, and do not with every edit."""
    known = [file for scans, masks in earlier for file in (*scans, *masks)]

    def identify(relative: str, frame: int | None) -> InputFile:
        path = job.scans[0].root / relative
        with reading(path):
            dropped = is_dangling(path)
        for former in known:
            if dropped and (former.path, former.frame) == (relative, frame):
                # Results must survive `datalad drop`.
                log.warning("%s: its content is absent, so it is taken to be unchanged.", path.name)
                return former
        inspect_scan(path if frame is None else Frame(path, frame))  # refuses a huge or foreign file unread
        return InputFile(path=relative, frame=frame, sha256=checksum(path))

    scans = tuple(identify(scan.relative, scan.frame) for scan in job.scans)
    return Inputs(scans, tuple(identify(mask, None) for mask in job.mask_files))


def is_gone(path: Path) -> bool:
    """A file that cannot be reached just now may still be there."""
    try:
        return not is_listed(path)
    except OSError:
        return False


class Freshness:
    """Compares finished labellings with the input dataset. What cannot be read counts as unchanged."""

    def __init__(self, dataset: Dataset, output_dir: Path) -> None:
        self._dataset, self._output_dir = dataset, output_dir
        # For the labellings of one subject, which come together.
        self._scans, self._checksum = lru_cache(1)(self._list_scans), lru_cache(256)(checksum)

    @cached_property
    def input_is_elsewhere(self) -> bool:
        """Whether the dataset has no scan of any labelled subject, so that nothing can be compared."""
        folders = (self._dataset.root / f"sub-{label}" for label in output_subjects(self._output_dir))
        return not any(any(folder.glob("**/anat/*.nii*")) for folder in folders)

    def why_stale(self, finished: Finished) -> str | None:
        """Return the cause and the way out, if the labelling is not of the present inputs."""
        if self.input_is_elsewhere:
            return None
        recipe = finished.sidecar.recipe
        for scan in recipe.inputs:
            if self._is_gone(scan):
                return (
                    f"{scan.path} is no longer in the input dataset. If it was renamed or removed "
                    f"on purpose, delete the files of {finished.name}."
                )
            if self._has_changed(scan):
                edited = " Add --overwrite to discard the edited map." * finished.sidecar.edited
                return f"{scan.path} has changed since it was labelled. {_RERUN}{edited}"
        masks = recipe.made_from.masks
        was = tuple(mask.path for mask in masks)
        scans = [self._scans(finished.name.subject).get((one.path, one.frame)) for one in recipe.inputs]
        try:
            now = Job(tuple(filter(None, scans))).mask_files if all(scans) else was
        except InputError as error:
            return str(error)
        if now != was or any(self._is_gone(mask) or self._has_changed(mask) for mask in masks):
            return f"The lesion mask was added, changed or removed after the scan was labelled. {_RERUN}"
        return None

    def _is_gone(self, file: InputFile) -> bool:
        return is_gone(self._dataset.root / file.path)

    def _has_changed(self, file: InputFile) -> bool:
        path = self._dataset.root / file.path
        try:
            return not is_dangling(path) and (not path.stat().st_size or self._checksum(path) != file.sha256)
        except (InputError, OSError):
            return False

    def _list_scans(self, subject: str) -> dict[tuple[str, int | None], Anatomical]:
        try:
            return {(scan.relative, scan.frame): scan for scan in self._dataset.scans(subject)}
        except InputError:
            return {}
