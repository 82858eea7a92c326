"""Bringing one labelling up to date: keep it, make it, or record why it cannot be made."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum

from bids_fil.app.inputs.dataset import Anatomical
from bids_fil.app.inputs.discovery import Job
from bids_fil.app.names import Files
from bids_fil.app.options import Extra, Options
from bids_fil.app.outputs import store
from bids_fil.app.outputs.records import InputFile, ModelId, Recipe, Sidecar, read_finished
from bids_fil.app.runtime.interrupt import raise_if_interrupted
from bids_fil.app.runtime.resources import memory_limit
from bids_fil.errors import InputError
from bids_fil.io.files import UnreadableError, checksum
from bids_fil.io.read import inspect_scan, read_scan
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
        store.record_failure(self._files(job), job, message)
        return Status.FAILED

    def _update(self, job: Job, progress: Progress) -> Status:
        files, save = self._files(job), self.options.save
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
            whole = all(path.exists() for path in store.expected_files(files, save))
            if whole and save <= set(previous.saved):
                log.debug("%s: already finished.", job.name)
                return Status.KEPT
            save |= set(previous.saved)  # they are still valid, and should not vanish
        try:
            memory_limit(self.options.mem_gb).require(memory_for(job), f"Labelling {_file_names(job)}")
        except InputError as error:
            if previous is None or previous.recipe.inputs != recipe.inputs:
                raise
            return _keep_earlier(error)
        store.remove(files)
        self._label(job, recipe, save, progress)
        return Status.LABELLED

    def _label(self, job: Job, recipe: Recipe, save: Collection[Extra], progress: Progress) -> None:
        def report(stage: str, done: float) -> None:
            raise_if_interrupted()
            progress(stage, done * _LABELLING_SHARE)

        report("Reading", 0.0)
        scans = [read_scan(scan.source) for scan in job.scans]
        labelling = label_scans(
            scans, self.model, refinements=recipe.refinements, corrected="corrected" in save, progress=report
        )
        report("Writing", 1.0)
        sidecar = store.describe(job, recipe, scans, labelling, self.model.training_digests, save)
        store.write(self._files(job), job, scans, labelling, sidecar, self.threads)
        for warning in sidecar.warnings:
            log.warning("%s: %s", job.name, warning)

    def _recipe(self, job: Job, previous: Sidecar | None) -> Recipe:
        return Recipe(
            inputs=tuple(_identify(scan, previous.recipe.inputs if previous else ()) for scan in job.scans),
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


def _identify(scan: Anatomical, known: Collection[InputFile]) -> InputFile:
    """Hash the file's content: times change with every copy, and do not with every edit."""
    if scan.path.is_symlink() and not scan.path.exists():
        for former in known:
            if (former.path, former.frame) == (scan.relative, scan.frame):
                # Results must survive `datalad drop`.
                log.warning("%s: its content is absent, so it is taken to be unchanged.", scan.path.name)
                return former
    inspect_scan(scan.source)  # refuses a huge or foreign file before all of it is read
    return InputFile(path=scan.relative, frame=scan.frame, sha256=checksum(scan.path))


def _change(old: Recipe, new: Recipe) -> str:
    names = {
        "inputs": "a scan",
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
