"""Which subjects the group level covers, and which of their labellings exist."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.group.problems import Problems
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import find_jobs
from bids_fil.app.inputs.filenames import template_space_in
from bids_fil.app.inputs.masks import unused_masks
from bids_fil.app.inputs.reference import Reference
from bids_fil.app.inputs.study_tables import labels_meant
from bids_fil.app.names import LABEL, Entities, Name, acquisition_of, copy_rank
from bids_fil.app.options import Options
from bids_fil.app.outputs.atlases import Atlas
from bids_fil.app.outputs.derived import remove_if_outdated
from bids_fil.app.outputs.edits import recount
from bids_fil.app.outputs.freshness import Freshness
from bids_fil.app.outputs.records import Finished, output_subjects, read_subject
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_folder
from bids_fil.io.text import read_table
from bids_fil.model.settings import ATLASES

log = logging.getLogger(__name__)

_FOREIGN = "{}: made by another model. Label it again."
_MIXED = "{}: made from scans in different spaces, which cannot be aligned. Label it again, or delete it."


@dataclass(frozen=True)
class Subject:
    label: str
    labellings: list[Finished]
    scans: set[Entities]  # labelled or not


def list_subjects(dataset: Dataset, reference: Reference | None, options: Options) -> list[str]:
    """Return every subject that the input, the output or the reference knows of, or the chosen ones."""
    known = {*dataset.subjects(), *_listed_participants(dataset), *output_subjects(options.output_dir)}
    known.update(reference.subjects(options) if reference else ())
    if unknown := sorted(set(options.participants) - known):
        names = ", ".join(f"sub-{label}" for label in unknown)
        raise RunError(ExitCode.NO_SCANS, f"{dataset.root} has no {names}. Check --participant-label.")
    return sorted(set(options.participants) or known)


def take_stock(
    label: str,
    dataset: Dataset,
    freshness: Freshness,
    atlases: Sequence[Atlas],
    options: Options,
    problems: Problems,
) -> list[Subject]:
    """Return a subject's usable labellings by each atlas. Record all others."""
    results = read_subject(options.output_dir, label)
    for message in results.damaged:
        problems.add(label, "refused", message)
    expected, filtered_out = _expected(label, dataset, options, problems)
    sessions = options.sessions_of(label)

    def chosen(name: Name) -> bool:
        return (
            (not sessions or name.session in sessions)
            and (not options.contrasts or name.contrasts in options.contrasts)
            and (not options.longitudinal or name.longitudinal)
            and (name.entities, name.contrasts[0]) not in filtered_out
        )

    finished = [one for one in results.finished if chosen(one.name)]
    failed = {failure.name: failure.message for failure in results.failures if chosen(failure.name)}
    for name, message in failed.items():
        problems.add(name, "failed", message)
    tried = {one.name for one in finished} | set(failed)
    for name in expected:
        if not _is_accounted_for(name, tried, options):
            problems.add(name, "missing", "Not labelled. Run the participant level on it.")
    if not (expected or tried or results.damaged):
        problems.add(
            label, "missing", "The input dataset has no scan of this subject that fits the selection."
        )
    finished = [one for one in finished if not remove_if_outdated(one)]
    for one in finished if not options.atlases else ():
        if one.files.atlas not in [atlas.name for atlas in atlases]:
            problems.add(one.name, "refused", _FOREIGN.format(one.files.labels.name))

    stale = {one.files: cause for one in finished if (cause := freshness.why_stale(one))}
    for files, cause in stale.items():
        problems.add(files.name, "stale", cause)
    _name_unused_masks(label, [one for one in finished if one.files not in stale], dataset, problems)

    subjects = []
    for atlas in atlases:
        own = [one for one in finished if one.files.atlas == atlas.name]
        others = {one.name for one in finished if atlas.card.bundled and one.files.atlas in ATLASES}
        for name in sorted(others - {one.name for one in own} - set(failed)):
            problems.add(
                name, "missing", f"Not labelled by {atlas.name}. Run the participant level with that --atlas."
            )
        scans = {name.entities for name in (*expected, *tried)}
        fresh = [one for one in own if one.files not in stale]
        subjects.append(Subject(label, _once(_usable(fresh, atlas, options, problems), problems), scans))
    return subjects


def _usable(
    finished: Sequence[Finished], atlas: Atlas, options: Options, problems: Problems
) -> list[Finished]:
    labellings = []
    for one in finished:
        try:
            if one.sidecar.recipe.model.fingerprint not in atlas.claim.fingerprints:
                raise InputError(_FOREIGN.format(one.files.labels.name))
            if len({template_space_in(scan.path) for scan in one.sidecar.recipe.inputs}) > 1:
                raise InputError(_MIXED.format(one.files.labels.name))
            labellings.append(recount(one, atlas.lookup, options.bids_dir))
        except InputError as error:
            problems.add(one.name, "refused", str(error))
    for one in labellings:
        if one.sidecar.edited:
            problems.add(one.name, "edited", "The label map was edited. The volumes follow the edit.")
    return labellings


def _once(labellings: Sequence[Finished], problems: Problems) -> list[Finished]:
    """A scan that was labelled in several spaces is one scan, and no rescan. An edited map counts first."""
    first: dict[object, Finished] = {}
    copies = set()
    native = (one for one in labellings if not one.name.template_space)
    for one in sorted(native, key=lambda one: (not one.sidecar.edited, copy_rank(one.name.entities))):
        kept = first.setdefault((acquisition_of(one.name.entities), one.name.kind), one)
        if kept is not one:
            copies.add(one.name)
            problems.add(one.name, "copy", f"The tables have the same scan as {kept.name}.")
    return [one for one in labellings if one.name not in copies]


def _name_unused_masks(
    label: str, finished: Sequence[Finished], dataset: Dataset, problems: Problems
) -> None:
    inputs = [one.sidecar.recipe.made_from for one in finished]
    labelled = {scan.path for one in inputs for scan in one.scans}
    with suppress(OSError):  # a folder that cannot be listed is named already
        for sentence in unused_masks(dataset, label, labelled, {m.path for one in inputs for m in one.masks}):
            problems.add(label, "warning", sentence)


def _expected(
    label: str, dataset: Dataset, options: Options, problems: Problems
) -> tuple[list[Name], set[tuple[Entities, str]]]:
    """Return the labellings that the options ask for, and the scans that the filter file rejects."""
    if not is_folder(dataset.root / f"sub-{label}"):
        return [], set()
    try:
        scans = dataset.scans(label, options.sessions_of(label)) if options.filter_file else []
        names = [job.name for job in find_jobs(dataset, label, options)]
    except InputError as error:
        problems.add(label, "refused", str(error))
        return [], set()
    return names, {(scan.entities, scan.contrast) for scan in scans if not scan.selected}


def _is_accounted_for(expected: Name, tried: set[Name], options: Options) -> bool:
    """The participant level may have run with ``--contrasts`` or ``--longitudinal``."""
    if expected in tried or replace(expected, longitudinal=True) in tried:
        return True
    sets = {name.contrasts for name in tried if name.session == expected.session}
    return not options.contrasts and bool(sets) and expected.contrasts not in sets


def _listed_participants(dataset: Dataset) -> list[str]:
    path = dataset.root / "participants.tsv"
    try:
        rows = read_table(path, required=("participant_id",)) if exists(path) else []
    except InputError as error:
        log.warning("%s Only subjects that have a folder are listed.", error)
        return []
    labels = []
    for cell, label in labels_meant((row["participant_id"] for row in rows), dataset.subjects()).items():
        if not LABEL.fullmatch(label):
            log.warning("%s: %r is passed over, because it is no participant_id such as sub-01.", path, cell)
            continue
        if cell != f"sub-{label}":
            log.warning("%s: %r is taken to mean sub-%s.", path, cell, label)
        labels.append(label)
    return labels
