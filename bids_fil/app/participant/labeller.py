"""Bringing one labelling up to date: keep it, make it, or record why it cannot be made."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from bids_fil.app.inputs.discovery import Job
from bids_fil.app.names import Files
from bids_fil.app.options import Extra, Options
from bids_fil.app.outputs import store
from bids_fil.app.outputs.edits import adopt_edit, holds_edit
from bids_fil.app.outputs.records import InputFile, ModelId, Recipe, Sidecar, read_finished
from bids_fil.app.runtime.interrupt import raise_if_interrupted
from bids_fil.app.runtime.resources import memory_limit
from bids_fil.errors import InputError
from bids_fil.io.files import UnreadableError, checksum, exists, is_dangling, reading
from bids_fil.io.read import inspect_scan, read_set
from bids_fil.io.source import Frame
from bids_fil.labelling.label import label_scans, memory_needed
from bids_fil.model.model import Model
from bids_fil.model.storage import BUNDLED, load_model
from bids_fil.progress import Progress
from bids_fil.version import __version__

log = logging.getLogger(__name__)

_LABELLING_SHARE = 0.95  # of a job's progress; the rest is writing


class Status(Enum):
    LABELLED = "labelled"
    KEPT = "already finished"
    FAILED = "failed"


@dataclass(frozen=True)
class Labeller:
    """Holds the model for all the scans that one process labels."""

    options: Options
    model: Model
    threads: int

    @classmethod
    def load(cls, options: Options, threads: int) -> Labeller:
        return cls(options, load_model(options.model or BUNDLED), threads)

    def run(self, job: Job, progress: Progress) -> Status:
        """Raise only what would stop every other job too: a signal, or an output that cannot be written."""
        try:
            return self._update(job, progress)
        except OSError:
            raise
        except Exception as error:
            raise_if_interrupted()
            if not isinstance(error, InputError):
                log.debug("Where %s failed:", job.name, exc_info=True)
            return self.fail(job, _reason(job, error))

    def fail(self, job: Job, message: str) -> Status:
        log.error("%s", message)
        if not self._is_protected(files := self._files(job)):
            store.record_failure(files, job, message)
        return Status.FAILED

    def _is_protected(self, files: Files) -> bool:
        return not self.options.overwrite and holds_edit(files)

    def _update(self, job: Job, progress: Progress) -> Status:
        files, save = self._files(job), self.options.save
        if self._is_protected(files):
            return self._update_around_edit(job, progress)
        previous = _previous(files)
        try:
            recipe = self._recipe(job, previous)
        except UnreadableError as error:
            if previous is None:
                raise
            return _keep_earlier(error)
        if previous and previous.recipe != recipe:
            log.info("%s: labelling again, because %s changed.", job.name, _change(previous.recipe, recipe))
        elif previous and not self.options.overwrite:
            whole = all(exists(path) for path in store.expected_files(files, save))
            if whole and save <= set(previous.saved):
                log.debug("%s: already finished.", job.name)
                return Status.KEPT
            save |= set(previous.saved)  # they are still valid, and should not vanish
        try:
            self._require_memory(job)
        except InputError as error:
            if previous is None or previous.recipe.inputs != recipe.inputs:
                raise
            return _keep_earlier(error)
        store.remove(files)
        self._label(job, recipe, save, progress)
        return Status.LABELLED

    def _update_around_edit(self, job: Job, progress: Progress) -> Status:
        """Keep the label map, and add what is missing beside it if that would be made as the map was."""
        files, way_out = self._files(job), "To discard it and label the scan again, add --overwrite."
        try:
            previous = adopt_edit(
                read_finished(files.root, files.sidecar), self.model.lookup, self.options.bids_dir
            ).sidecar
        except InputError as error:
            raise InputError(
                f"{error} {files.labels.name} may hold corrections, and is kept. {way_out}"
            ) from error
        recipe, save = self._recipe(job, previous), self.options.save | set(previous.saved)
        if recipe != previous.recipe:
            change = _change(previous.recipe, recipe)
            message = f"{files.labels.name}: kept as it was edited, though {change} changed. {way_out}"
            if recipe.inputs != previous.recipe.inputs:
                raise InputError(message)
            log.warning("%s", message)
            return Status.KEPT
        if all(map(exists, store.expected_files(files, save))):
            return Status.KEPT
        self._require_memory(job)
        self._label(job, recipe, save, progress, edited=previous)
        return Status.LABELLED

    def _require_memory(self, job: Job) -> None:
        memory_limit(self.options.mem_gb).require(memory_for(job), f"Labelling {_file_names(job)}")

    def _label(
        self,
        job: Job,
        recipe: Recipe,
        save: Collection[Extra],
        progress: Progress,
        edited: Sidecar | None = None,
    ) -> None:
        def report(stage: str, done: float) -> None:
            raise_if_interrupted()
            progress(stage, done * _LABELLING_SHARE)

        report("Reading", 0.0)
        scans = read_set([scan.source for scan in job.scans], job.lesion_path)
        labelling = label_scans(
            scans, self.model, refinements=recipe.refinements, corrected="corrected" in save, progress=report
        )
        report("Writing", 1.0)
        sidecar = store.describe(job, recipe, scans, labelling, self.model.training_digests, save)
        if edited:
            sidecar = edited.model_copy(update={"saved": sidecar.saved})
        store.write(self._files(job), job, scans, labelling, sidecar, self.threads)
        for warning in sidecar.warnings:
            log.warning("%s: %s", job.name, warning)

    def _recipe(self, job: Job, previous: Sidecar | None) -> Recipe:
        known = [*previous.recipe.inputs, previous.recipe.lesion_mask] if previous else []
        root, mask = self.options.bids_dir, job.lesion_mask
        return Recipe(
            inputs=tuple(_identify(root, scan.relative, scan.frame, known) for scan in job.scans),
            lesion_mask=_identify(root, mask, None, known) if mask else None,
            model=ModelId(name=self.model.name, fingerprint=self.model.fingerprint),
            refinements=self.options.refinements,
            software_version=__version__,
        )

    def _files(self, job: Job) -> Files:
        return Files(self.options.output_dir, job.name, self.model.name)


def memory_for(job: Job) -> int:
    """Return the bytes that the job needs, judged from the headers."""
    return memory_needed([inspect_scan(scan.source) for scan in job.scans])


def _keep_earlier(error: InputError) -> Status:
    """A job that cannot even start is no reason to lose a good result."""
    log.error("%s Its earlier labelling is kept.", error)
    return Status.FAILED


def _previous(files: Files) -> Sidecar | None:
    try:
        return read_finished(files.root, files.sidecar).sidecar
    except InputError:  # absent or damaged
        return None


def _identify(root: Path, relative: str, frame: int | None, known: Collection[InputFile | None]) -> InputFile:
    """Hash the file's content: times change with every copy, and do not with every edit."""
    path = root / relative
    with reading(path):
        dropped = is_dangling(path)
    for former in known:
        if dropped and former and (former.path, former.frame) == (relative, frame):
            # Results must survive `datalad drop`.
            log.warning("%s: its content is absent, so it is taken to be unchanged.", path.name)
            return former
    inspect_scan(path if frame is None else Frame(path, frame))  # refuses a huge or foreign file unread
    return InputFile(path=relative, frame=frame, sha256=checksum(path))


def _change(old: Recipe, new: Recipe) -> str:
    names = {
        "inputs": "a scan",
        "lesion_mask": "the lesion mask",
        "model": "the model",
        "refinements": "--refinements",
        "software_version": "the version of bids-fil",
    }
    return " and ".join(name for key, name in names.items() if getattr(old, key) != getattr(new, key))


def _reason(job: Job, error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{_file_names(job)}: ran out of memory. Give the run more."
    return (
        f"{_file_names(job)}: could not be labelled ({type(error).__name__}: {error}). "
        "If the scan looks right, please report this with the output of a run with -v."
    )


def _file_names(job: Job) -> str:
    return " and ".join(dict.fromkeys(scan.path.name for scan in job.scans))
