"""The participant level: label every chosen scan that is not finished yet."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.discovery import Job, find_jobs, open_dataset, select_subjects
from bids_fil.app.names import Name, subject_report
from bids_fil.app.options import Options
from bids_fil.app.outputs.folder import claim_for_model, prepare_output, template_path
from bids_fil.app.outputs.subject_report import update_report
from bids_fil.app.participant.labeller import Labeller, Status, memory_for
from bids_fil.app.participant.workers import run_side_by_side
from bids_fil.app.runtime.resources import memory_limit, side_by_side, usable_cores
from bids_fil.errors import InputError
from bids_fil.io.files import exists, write_atomic
from bids_fil.io.write import image_bytes
from bids_fil.model.card import ModelCard
from bids_fil.progress import Progress
from bids_fil.version import __version__

log = logging.getLogger(__name__)

_FAILURES_NAMED = 10  # in the last line of the log


def run_participant(options: Options, progress: Progress) -> int:
    """Return the exit code."""
    subjects, jobs, unreadable = _discover(options)
    if not subjects:
        log.warning("Nothing to do: there are more shards than subjects, and this one is empty.")
        return ExitCode.OK
    labeller = Labeller.load(options, usable_cores(options.nprocs))
    model, root = labeller.model, options.output_dir
    prepare_output(options)
    claim_for_model(root, model)
    if "transforms" in options.save and not exists(template_path(root, model.name)):
        write_atomic(template_path(root, model.name), image_bytes(model.template_image()))
    log.info("bids-fil %s with the model %s. Labellings: %d.", __version__, model.name, len(jobs))

    remaining = Counter(job.name.subject for job in jobs)
    for subject in set(subjects) - set(remaining) - set(unreadable):
        update_report(
            options, ModelCard.of(model), subject
        )  # its only scan may have failed, and been removed since
    tally = _Tally(len(jobs), progress)
    with closing(_run_jobs(labeller, jobs, tally)) as results:
        for job, status in results:
            tally.finish(job, status)
            remaining[job.name.subject] -= 1
            if not remaining[job.name.subject]:
                update_report(options, ModelCard.of(model), job.name.subject)

    reports = subject_report(root, next(iter(remaining)) if len(remaining) == 1 else "*")
    log.info("%s. See %s", tally.summary(), reports)
    if failed := [*(f"sub-{subject}" for subject in unreadable), *map(str, sorted(tally.failed))]:
        more = f" and {len(failed) - _FAILURES_NAMED} more" if failed[_FAILURES_NAMED:] else ""
        log.error("Not labelled, for the reasons above: %s%s.", ", ".join(failed[:_FAILURES_NAMED]), more)
        return ExitCode.REFUSED
    return ExitCode.OK


def _discover(options: Options) -> tuple[list[str], list[Job], list[str]]:
    """Return the chosen subjects, their jobs, and those subjects whose folders cannot be listed."""
    dataset = open_dataset(options)
    subjects = select_subjects(dataset, options)
    jobs, unreadable = [], []
    for subject in subjects:
        try:
            jobs += find_jobs(dataset, subject, options)
        except InputError as error:
            log.error("%s", error)
            unreadable.append(subject)
    if subjects and not jobs and not unreadable:
        raise RunError(
            ExitCode.NO_SCANS,
            f"No scan in {options.bids_dir} matches the selection. The warnings above say what is lacking.",
        )
    return subjects, jobs, unreadable


def _run_jobs(
    labeller: Labeller, jobs: Sequence[Job], tally: _Tally
) -> Generator[tuple[Job, Status], None, None]:
    memory = memory_limit(labeller.options.mem_gb).size
    typical = next(filter(None, map(_memory_or_zero, jobs)), 1)
    processes = side_by_side(labeller.threads, len(jobs), memory, typical)
    log.info("Scans at a time: %d. Threads for each: %d.", processes, labeller.threads // processes)
    if processes > 1:
        weighed = ((job, _memory_or_zero(job)) for job in jobs)
        yield from run_side_by_side(labeller, weighed, processes, memory, tally.advance)
    else:
        for job in jobs:
            yield job, labeller.run(job, partial(tally.advance, job))


def _memory_or_zero(job: Job) -> int:
    try:
        return memory_for(job)
    except InputError:  # the job reports this when its turn comes
        return 0


class _Tally:
    """Counts how jobs end, and turns the progress of each into that of the run."""

    def __init__(self, total: int, progress: Progress) -> None:
        self.failed: list[Name] = []
        self._total = total
        self._progress = progress
        self._ended: Counter[Status] = Counter()
        self._running: dict[Name, float] = {}

    def advance(self, job: Job, stage: str, done: float) -> None:
        self._running[job.name] = done
        overall = (self._ended.total() + sum(self._running.values())) / self._total
        self._progress(f"{job.name}: {stage}", overall)

    def finish(self, job: Job, status: Status) -> None:
        self._running.pop(job.name, None)
        self._ended[status] += 1
        if status is Status.FAILED:
            self.failed.append(job.name)

    def summary(self) -> str:
        return ", ".join(f"{self._ended[status]} {status.value}" for status in Status)
