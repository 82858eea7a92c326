"""Which labellings a run asks for: the subjects, the sets of contrasts, and the scans that go together."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.anatomical import Anatomical
from bids_fil.app.inputs.dataset import DERIVATIVE, STUDY, Dataset
from bids_fil.app.inputs.filenames import images_in, variant_of
from bids_fil.app.inputs.masks import masks_of, unused_masks
from bids_fil.app.names import Name, template_space_of
from bids_fil.app.options import CONTRASTS, ContrastSet, Options
from bids_fil.errors import InputError
from bids_fil.io.files import is_folder
from bids_fil.io.read import LesionMask

log = logging.getLogger(__name__)

# When scans are paired, agreement on an earlier entity outweighs all the later ones.
_PAIRING = ("space", "res", "chunk", "ce", "acq", "rec", "run", "task", "part", "echo")


@dataclass(frozen=True)
class Job:
    """Scans that are classified jointly, and labelled on the grid of the first."""

    scans: tuple[Anatomical, ...]
    longitudinal: bool = False

    @property
    def name(self) -> Name:
        return Name(self.scans[0].entities, tuple(scan.contrast for scan in self.scans), self.longitudinal)

    @property
    def mask_files(self) -> tuple[str, ...]:
        """The paths of the lesion masks, relative to the dataset."""
        return tuple(mask.relative for mask in masks_of(self.scans))

    @property
    def masks(self) -> tuple[LesionMask, ...]:
        return tuple(
            LesionMask(self.scans[0].root / relative, tuple(scan.source for scan in drawn_on), is_own)
            for relative, is_own, drawn_on in masks_of(self.scans)
        )

    @property
    def sources(self) -> tuple[str, ...]:
        """BIDS URIs of the files."""
        return tuple(dict.fromkeys(scan.uri for scan in self.scans))


Task = tuple[Job, ...]  # what is labelled together: one job, or a person's series


def open_dataset(options: Options) -> Dataset:
    others = {contrast for contrasts in options.contrasts for contrast in contrasts}
    dataset = Dataset(
        options.bids_dir, options.filter_file, strict=not options.skip_validation, others=others
    )
    if dataset.kind == STUDY and not dataset.subjects():
        hint = (
            dataset.where_raw_data_are()
            or " Give the folder of its raw data, such as rawbids or sourcedata/raw."
        )
        raise RunError(
            ExitCode.NO_SCANS, f"{dataset.root} is a study dataset, and holds no scans itself.{hint}"
        )
    for subject, sessions in options.sessions_by_subject.items():
        tops = [root / f"sub-{subject}" for root in (dataset.root, options.output_dir)]
        for session in sessions if is_folder(tops[0]) else ():
            if not any(is_folder(top / f"ses-{session}") for top in tops):
                raise RunError(
                    ExitCode.NO_SCANS,
                    f"{tops[0]} has no ses-{session}. Check the list that --participant-label names."
                    f"{_where_scans_are(dataset, subject)}",
                )
    return dataset


def tasks_of(jobs: Sequence[Job]) -> list[Task]:
    together: dict[object, list[Job]] = defaultdict(list)
    for job in jobs:
        together[(job.name.series, variant_of(job.name)) if job.longitudinal else job].append(job)
    return list(map(tuple, together.values()))


def select_subjects(dataset: Dataset, options: Options) -> list[str]:
    """Return the sorted labels that ``--participant-label`` and ``--shard`` leave.

    Only a shard can be empty: a job array may well have more tasks than there are subjects.
    """
    subjects = sorted(set(options.participants)) or dataset.subjects()
    if unknown := [label for label in options.participants if not is_folder(dataset.root / f"sub-{label}")]:
        names = ", ".join(f"sub-{label}" for label in unknown)
        raise RunError(ExitCode.NO_SCANS, f"{dataset.root} has no {names}. Check --participant-label.")
    if not subjects:
        raise RunError(
            ExitCode.NO_SCANS,
            f"{dataset.root} has no subject folders, such as sub-01.{dataset.where_raw_data_are()}",
        )
    if options.shard:
        part, parts = options.shard
        return subjects[part - 1 :: parts]
    return subjects


def find_jobs(dataset: Dataset, subject: str, options: Options) -> list[Job]:
    """Return the labellings that the options ask for in one subject, and warn of what it lacks."""
    sessions, chosen = defaultdict(list), options.sessions_of(subject)
    for scan in dataset.scans(subject, chosen):
        sessions[scan.session].append(scan)
    if not sessions:
        where = f" in the chosen sessions.{_where_scans_are(dataset, subject)}" if chosen else "."
        log.warning("sub-%s: skipped, because it has no %s scan%s", subject, _any_of(CONTRASTS), where)
    rejected = " that the filter file accepts"
    if dataset.kind == DERIVATIVE:
        rejected += " (unless it names a space or a desc, that is the native desc-preproc scan)"
    return [
        replace(job, longitudinal=options.longitudinal)
        for scans in sessions.values()
        for contrasts in options.contrasts or [default_set({scan.contrast for scan in scans})]
        for job in _session_jobs(scans, contrasts, rejected)
    ]


def warn_of_unused_masks(dataset: Dataset, subject: str, jobs: Sequence[Job]) -> None:
    with suppress(InputError, OSError):  # the job is refused for either
        used = {mask for job in jobs for mask in job.mask_files}
        labelled = [scan.relative for job in jobs for scan in job.scans]
        for sentence in unused_masks(dataset, subject, labelled, used):
            log.warning("%s", sentence)


def _where_scans_are(dataset: Dataset, subject: str) -> str:
    if images_in(dataset.root / f"sub-{subject}" / "anat"):
        return (
            f" Its folder sub-{subject}/anat belongs to no session, as when fMRIPrep has merged a person's "
            "scans. To label that, choose no session."
        )
    names = [f"ses-{label}" for label in dataset.sessions(subject)]
    return f" It has {', '.join(names)}." if names else ""


def default_set(present: set[str]) -> ContrastSet:
    """Choose from the contrasts that a session has, before any filter: a filter never changes the set.

    >>> default_set({"T2w", "T1w"}), default_set({"FLAIR", "T2w"})
    (('T1w',), ('T2w', 'FLAIR'))
    """
    for contrast in ("T1w", "UNIT1"):
        if contrast in present:
            return (contrast,)
    return tuple(contrast for contrast in CONTRASTS if contrast in present)


def _session_jobs(scans: Sequence[Anatomical], contrasts: ContrastSet, rejected: str) -> Iterator[Job]:
    candidates = {c: [scan for scan in scans if scan.contrast == c and scan.selected] for c in contrasts}
    if lacking := [contrast for contrast in contrasts if not candidates[contrast]]:
        filtered = any(scan.contrast in lacking for scan in scans)
        log.warning(
            "%s: %s skipped, because there is no %s scan%s.",
            scans[0].relative.partition("/anat/")[0],
            "+".join(contrasts),
            _any_of(lacking),
            rejected if filtered else "",
        )
        return
    for first in candidates[contrasts[0]]:
        # Rigid alignment cannot undo a warp to a template.
        space = template_space_of(first.entities)
        partners = {
            contrast: [scan for scan in candidates[contrast] if template_space_of(scan.entities) == space]
            for contrast in contrasts[1:]
        }
        if lacking := [contrast for contrast, found in partners.items() if not found]:
            log.warning(
                "%s: %s skipped, because no selected %s scan lies in its space (%s). In the filter file, "
                "give all contrasts of the set the same space.",
                *(first.relative, "+".join(contrasts), _any_of(lacking), space or "native"),
            )
        else:
            yield Job((first, *(_partner(first, found) for found in partners.values())))


def _partner(first: Anatomical, candidates: Sequence[Anatomical]) -> Anatomical:
    """Return the candidate whose entities agree best with those of ``first``; of equals, the earliest."""

    def agreement(other: Anatomical) -> list[bool]:
        ours, theirs = dict(first.entities), dict(other.entities)
        same = (ours.get(key, "").lstrip("0") == theirs.get(key, "").lstrip("0") for key in _PAIRING)
        return [other.relative == first.relative, *same]

    best = max(candidates, key=agreement)
    if len(candidates) > 1:
        log.info(
            "%s: paired with %s, the closest by its entities of %d %s scans.",
            *(first.path.name, best.path.name, len(candidates), best.contrast),
        )
    return best


def _any_of(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}" if words[1:] else words[0]
