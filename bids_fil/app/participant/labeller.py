"""Bringing a task's labellings up to date: keep each, make it, or record why it cannot be made."""

from __future__ import annotations

import hashlib
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path

import numba

from bids_fil.app.inputs.discovery import Job, Task
from bids_fil.app.options import Options
from bids_fil.app.outputs import store
from bids_fil.app.outputs.atlases import read_claims
from bids_fil.app.outputs.records import Failure, read_outcome
from bids_fil.app.participant.plan import Inputs, Planner, Target, series_of
from bids_fil.app.runtime.interrupt import raise_if_interrupted
from bids_fil.app.runtime.resources import memory_limit, release_freed_memory
from bids_fil.errors import InputError
from bids_fil.io.files import UnreadableError, exists
from bids_fil.io.read import inspect_scan, read_set
from bids_fil.io.scan import Scan
from bids_fil.labelling.result import Labelling
from bids_fil.longitudinal.series import Refused, label_series
from bids_fil.model.atlases import load_atlas
from bids_fil.model.model import Model
from bids_fil.model.settings import ATLASES, DEFAULT_ATLAS
from bids_fil.model.storage import load_model
from bids_fil.pipeline.label import label_scans, memory_needed
from bids_fil.progress import Progress
from bids_fil.version import __version__

log = logging.getLogger(__name__)

_LABELLING_SHARE = 0.95  # of a task's progress; the rest is writing


class Status(Enum):
    LABELLED = "labelled"
    KEPT = "already finished"
    FAILED = "failed"


@dataclass(frozen=True)
class Labeller:
    """Holds the models for all the scans that one process labels."""

    options: Options
    models: Sequence[Model]
    others: Sequence[Model]  # the bundled atlases that only the folder has

    @classmethod
    def load(cls, options: Options) -> Labeller:
        if options.model:
            return cls(options, [load_model(options.model)], [])
        names = options.atlases or (DEFAULT_ATLAS,)
        claimed = {claim.model.name for claim in read_claims(options.output_dir) if claim.bundled}
        others = [name for name in ATLASES if name in claimed and name not in names]
        return cls(options, list(map(load_atlas, names)), list(map(load_atlas, others)))

    def run(self, task: Task, progress: Progress) -> list[Status]:
        """Raise only what would stop every other task too: a signal, or an output that cannot be written."""
        return _Attempt(self, task).run(progress)

    def memory_for(self, job: Job) -> int:
        """Return the bytes that the job needs, judged from the headers."""
        grids = [inspect_scan(scan.source) for scan in job.scans]
        return memory_needed(grids, [*self.models, *self.others], longitudinal=self.options.longitudinal)

    def abandon(self, task: Task, cause: str) -> list[Status]:
        """Record that the process which had the task is gone."""
        attempt = _Attempt(self, task)
        for job in task:
            attempt.fail(job, f"{job.scans[0].path.name}: {cause}")
        return list(attempt.ended.values())


class _Attempt:
    """A job that fails leaves the others of its series to go on."""

    def __init__(self, labeller: Labeller, task: Task) -> None:
        self.ended: dict[Job, Status] = {}
        self._task, self._options, self._memory_for = task, labeller.options, labeller.memory_for
        self._planners = {
            job: Planner(job, labeller.options, labeller.models, labeller.others) for job in task
        }
        self._inputs: dict[Job, Inputs] = {}  # of the jobs that take part
        self._targets: dict[Job, list[Target]] = {}  # of those that have any

    def run(self, progress: Progress) -> list[Status]:
        def report(stage: str, done: float) -> None:
            raise_if_interrupted()
            release_freed_memory()
            progress(stage, done * _LABELLING_SHARE)

        for job in self._task:
            with self._guard(job, outdated=True):
                self._identify(job)
        self._plan()
        if self._targets and [job for job in list(self._inputs) if not self._can_start(job)]:
            self._plan()
        if self._targets and not self._repeat_verdicts():
            if len(self._task) > 1 and any(exists(ts[0].files.failure) for ts in self._targets.values()):
                self._plan(anew=True)  # the others were labelled without the one that failed
            for job in self._targets:
                self._discard(job)
            with self._guard(*self._targets):
                self._label(report)
        return [self.ended.get(job, Status.KEPT) for job in self._task]

    def fail(self, job: Job, message: str, *, outdated: bool = False, final: bool = False) -> None:
        """Remove what is unfinished, or if ``outdated`` all. A ``final`` refusal is not tried again."""
        log.error("%s", message)
        self.ended[job], planner = Status.FAILED, self._planners[job]
        if outdated and planner.protected:
            return
        unprotected = {
            model: files for model, files in planner.files.items() if model not in planner.protected
        }
        lost = {model: files for model, files in unprotected.items() if outdated or not exists(files.sidecar)}
        if lost.keys() & set(planner.requested):
            store.remove(list(lost.values()), shared=len(lost) == len(planner.files))
            store.record_failure(next(iter(lost.values())), job, message, self._verdict if final else None)

    @property
    def _series(self) -> str | None:
        return series_of(self._inputs.values()) if self._options.longitudinal else None

    @property
    def _verdict(self) -> str:
        return f"{self._series} {__version__} {self._options.refinements}"

    @contextmanager
    def _guard(self, *jobs: Job, outdated: bool = False) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise_if_interrupted()
            if not isinstance(error, InputError):
                log.debug("Where %s failed:", jobs[0].name, exc_info=True)
            for job in jobs:
                if job not in self.ended:
                    self.fail(job, _reason(job, error), outdated=outdated)

    def _keep_earlier(self, job: Job, error: InputError) -> None:
        """A job that cannot even start is no reason to lose a good result."""
        if job not in self.ended:
            log.error("%s Its earlier labelling is kept.", error)
        self.ended[job] = Status.FAILED

    def _identify(self, job: Job) -> None:
        planner = self._planners[job]
        try:
            self._inputs[job] = planner.identify()
        except UnreadableError as error:
            if not planner.earlier_inputs:
                raise
            self._keep_earlier(job, error)
            self._inputs[job] = planner.earlier_inputs[0]

    def _plan(self, *, anew: bool = False) -> None:
        self._targets, series = {}, self._series
        for job, inputs in self._inputs.items():
            if job not in self.ended:
                with self._guard(job, outdated=True):
                    if targets := self._planners[job].targets(inputs, series, anew=anew):
                        self._targets[job] = targets

    def _can_start(self, job: Job) -> bool:
        try:
            needed = self._memory_for(job)
            memory_limit(self._options.mem_gb).require(needed, f"Labelling {_file_names(job)}")
        except InputError as error:
            scans = self._inputs.pop(job).scans
            if any(earlier.scans == scans for earlier in self._planners[job].earlier_inputs):
                self._keep_earlier(job, error)
            else:
                self.fail(job, str(error), outdated=True)
        return job in self._inputs

    def _repeat_verdicts(self) -> bool:
        """Spare a series that lacks only the scans that were refused from it."""
        try:
            failures = {job: read_outcome(ts[0].files.failure, Failure) for job, ts in self._targets.items()}
        except InputError:
            return False
        if self._options.overwrite or any(one.verdict_on != self._verdict for one in failures.values()):
            return False
        for job, failure in failures.items():
            log.error("%s", failure.message)
            self.ended[job] = Status.FAILED
        return True

    def _discard(self, job: Job) -> None:
        planner, targets = self._planners[job], self._targets[job]
        for cause in dict.fromkeys(target.cause for target in targets if target.cause):
            log.info("%s: labelling again, because %s changed.", job.name, cause)
        replaced = [target.model for target in targets if not target.edited]
        base_is_redone = any(model in planner.previous and not model.base for model in replaced)
        staying = {*planner.previous, *planner.protected} - set(replaced)
        store.remove([planner.files[model] for model in replaced], shared=base_is_redone or not staying)

    def _label(self, progress: Progress) -> None:
        targets = [target for of_job in self._targets.values() for target in of_job]
        models, jobs = list(dict.fromkeys(target.model for target in targets)), list(self._inputs)
        refinements, corrected = self._options.refinements, any("corrected" in t.save for t in targets)
        progress("Reading", 0.0)
        if not self._options.longitudinal:
            scans = _read(jobs[0])
            made = label_scans(scans, models, refinements=refinements, corrected=corrected, progress=progress)
            progress("Writing", 1.0)
            self._write(jobs[0], scans, dict(zip(models, made, strict=True)))
            return
        with _private_folder(self._options, jobs[0]) as folder:
            ends = label_series(
                [partial(_read, job) for job in jobs],
                models,
                folder,
                refinements=refinements,
                corrected=corrected,
                finished=[number for number, job in enumerate(jobs) if job not in self._targets],
                progress=progress,
            )
            with closing(ends):
                for end in ends:
                    if isinstance(end, Refused):
                        self.fail(
                            jobs[end.number], str(end.error), final=not isinstance(end.error, UnreadableError)
                        )
                    else:
                        self._write(
                            jobs[end.number], end.scans, dict(zip(models, end.labellings, strict=True))
                        )
                    del end  # before the next session is in memory too

    def _write(self, job: Job, scans: Sequence[Scan], labellings: dict[Model, Labelling]) -> None:
        warnings: list[str] = []
        for target in self._targets[job]:
            labelling, trained_on = labellings[target.model], target.model.training_digests
            sidecar = store.describe(job, target.recipe, scans, labelling, trained_on, target.save)
            if target.edited:
                sidecar = target.edited.model_copy(update={"saved": sidecar.saved})
            store.write(target.files, job, scans, labelling, sidecar, numba.get_num_threads())
            warnings += sidecar.warnings
        self.ended[job] = Status.LABELLED
        for warning in dict.fromkeys(warnings):
            log.warning("%s: %s", job.name, warning)


def _read(job: Job) -> list[Scan]:
    return read_set([scan.source for scan in job.scans], job.lesion_path)


@contextmanager
def _private_folder(options: Options, job: Job) -> Iterator[Path]:
    """Yield an empty folder for a series, in the place of any that a killed run left."""
    mark = hashlib.sha256(os.fsencode(options.output_dir / str(job.name))).hexdigest()[:16]
    folder = (options.work_dir or options.output_dir / f"sub-{job.name.subject}") / f".series-{mark}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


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
