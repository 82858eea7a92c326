"""Pair a dataset's scans with their reference maps, as examples to train on."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import Job, find_jobs, select_subjects, warn_of_unused_masks
from bids_fil.app.inputs.reference import Reference, ReferenceMap
from bids_fil.app.names import Entities, Files, Name
from bids_fil.app.options import Options
from bids_fil.errors import InputError
from bids_fil.io.files import checksum, exists
from bids_fil.training.examples import Example

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingSet:
    examples: list[Example]
    names: dict[str, Name]  # by the example's name, as is the next
    files: dict[str, list[Path]]  # its scans, and then its reference map and lesion masks, if it has them

    def checksums(self) -> dict[str, list[str]]:
        """Return the SHA-256 of each example's files. All that cannot be read are refused at once."""
        checksums: dict[str, list[str]] = {name: [] for name in self.files}
        faults = []
        for name, paths in self.files.items():
            for path in paths:
                try:
                    checksums[name].append(checksum(path))
                except InputError as error:
                    faults.append(str(error))
        if faults:
            raise InputError("\n".join(faults))
        return checksums


def find_training_set(dataset: Dataset, reference: Reference, options: Options) -> TrainingSet:
    """Return every selected scan: with its map if it has one, and else as unlabelled data."""
    options = replace(options, longitudinal=False)  # each scan is an example of its own
    jobs = {label: find_jobs(dataset, label, options) for label in select_subjects(dataset, options)}
    if not any(jobs.values()):
        raise RunError(ExitCode.NO_SCANS, f"The selection matches no scan in {dataset.root}.")
    maps: dict[Entities, ReferenceMap] = {}
    for label in reference.subjects(options):
        maps |= _pair(reference.maps(label, options.sessions_of(label)), jobs.get(label, []))
    if not maps:
        raise InputError(
            f"{reference.root}: none of its label maps belongs to a selected scan. "
            "Give each map the entities of its scan: sub-01_ses-1_dseg.nii.gz for sub-01_ses-1_T1w.nii.gz."
        )

    found = TrainingSet([], {}, {})
    for label, subject_jobs in jobs.items():
        warn_of_unused_masks(dataset, label, subject_jobs)
        # A map was drawn on one file: the one that the earliest set with its entities starts from.
        drawn_on = {job.name.entities: job.scans[0].path for job in reversed(subject_jobs)}
        # Checkpoints go by position, which must not depend on the order of --contrasts.
        for job in sorted(subject_jobs, key=lambda job: job.name):
            name = str(job.name)
            manual = maps.get(job.name.entities) if job.scans[0].path == drawn_on[job.name.entities] else None
            labels = manual.paths if manual else None
            stored = Files(options.output_dir, job.name, atlas="").stored_fit  # its name has no atlas
            scans = tuple(scan.source for scan in job.scans)
            found.examples.append(
                Example(name, f"sub-{label}", scans, labels, stored if exists(stored) else None, job.masks)
            )
            found.names[name] = job.name
            found.files[name] = [scan.path for scan in job.scans] + [
                *(labels or ()),
                *(dataset.root / mask for mask in job.mask_files),
            ]
    labelled = sum(example.labels is not None for example in found.examples)
    log.info(
        "Scans with a reference map: %d. Unlabelled scans: %d.", labelled, len(found.examples) - labelled
    )
    return found


def _pair(maps: Sequence[ReferenceMap], jobs: Sequence[Job]) -> dict[Entities, ReferenceMap]:
    paired: dict[Entities, ReferenceMap] = {}
    for manual in maps:
        scan = manual.scan_among([job.name.entities for job in jobs])
        if scan is None:
            log.warning("%s: not used, because no selected scan has its entities.", manual.name)
        elif paired.setdefault(scan, manual) is not manual:
            raise InputError(
                f"{paired[scan].name} and {manual.name} belong to the same scan. Keep one of them."
            )
    return paired
