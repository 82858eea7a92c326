"""Run the group level. Subjects are read one at a time, and their rows go straight to disk."""

from __future__ import annotations

import logging
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.group.accuracy import Accuracy, check_protocol, other_regions
from bids_fil.app.group.inventory import list_subjects, take_stock
from bids_fil.app.group.problems import STATUSES, Problems, link_to
from bids_fil.app.group.quality import Quality
from bids_fil.app.group.replicability import Replicability
from bids_fil.app.group.volumes import Volumes
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import open_dataset
from bids_fil.app.inputs.reference import Reference
from bids_fil.app.options import Options
from bids_fil.app.outputs.crossvalidation import read_cross_validations
from bids_fil.app.outputs.folder import Atlas, prepare_output, read_atlas
from bids_fil.app.outputs.tables import MEAN_DICE, Column, Table
from bids_fil.app.train.run import labelling_command, run_training
from bids_fil.errors import InputError
from bids_fil.io.files import atomic_directory, is_folder, write_atomic
from bids_fil.labelling.quality import MEASURES
from bids_fil.progress import Progress, silent
from bids_fil.report.group import GroupResults, group_page

log = logging.getLogger(__name__)

# Written anew by each run. Whatever else is in the folder stays, such as the results of cross-validation.
_TABLES = (
    *("volumes", "quality", "problems", "summary"),
    *("accuracy", "accuracy_summary", "replicability", "replicability_summary"),
)
_SUMMARY = {
    "analysis": Column("Accuracy, cross-validation or replicability"),
    "comparison": Column("What is compared"),
    "n": Column("The number of scans or pairs, without those that the model was trained on"),
    "group": MEAN_DICE["group"],
    "dice": Column("The mean over the regions of that group, and then over the scans or pairs"),
}


def run_group(options: Options, progress: Progress = silent) -> int:
    """Return the exit code. Subjects without a labelling are listed, and do not change it."""
    root = options.output_dir
    dataset = open_dataset(options)
    reference = Reference(options.reference) if options.reference else None
    atlas = read_atlas(root)
    trains = bool(options.train or options.folds)
    if atlas is None and not trains:
        raise RunError(ExitCode.NO_SCANS, f"{root} holds no labellings. Run the participant level first.")
    if reference and atlas and not trains:
        check_protocol(reference, atlas)
    subjects = list_subjects(dataset, reference, options)
    prepare_output(options)

    if reference and trains:
        run_training(dataset, reference, options, progress)
        if atlas and other_regions(reference, atlas):
            reference = None  # a new protocol says nothing about the labellings that are here

    with atomic_directory(root / "group") as folder:
        results = GroupResults(len(subjects))
        if atlas:
            results = _tabulate(folder, subjects, dataset, atlas, reference, options, progress)
        results = replace(results, cross_validation=read_cross_validations(root / "group"))
        _write_summary(folder, results)
        _keep_other_files(root / "group", folder)
    write_atomic(root / "group.html", group_page(results))

    log.info("Report: %s", root / "group.html")
    if options.train:
        log.info("To label with the model: %s", labelling_command(options, options.train))
    return ExitCode.REFUSED if any(one.status == "refused" for one in results.concerns) else ExitCode.OK


def _tabulate(
    folder: Path,
    subjects: list[str],
    dataset: Dataset,
    atlas: Atlas,
    reference: Reference | None,
    options: Options,
    progress: Progress,
) -> GroupResults:
    root = options.output_dir
    problems = Problems(root, folder)
    volumes, quality = Volumes(folder, atlas.lookup), Quality(problems)
    replicability = Replicability(folder, atlas.lookup, options, problems)
    accuracy = Accuracy(folder, reference, options, problems) if reference else None
    scans = 0
    methods: Counter[str] = Counter()
    for number, label in enumerate(subjects):
        progress(f"Reading sub-{label}", number / len(subjects))
        subject = take_stock(label, dataset, atlas, options, problems)
        scans += len(subject.scans)
        for labelling in subject.labellings:
            recipe = labelling.sidecar.recipe
            methods[f"version {recipe.software_version} and --refinements {recipe.refinements}"] += 1
            quality.add(labelling)
            try:
                volumes.add(labelling)
            except InputError as error:
                problems.add(labelling.name, "refused", str(error))
        replicability.add(subject)
        if accuracy:
            accuracy.add(subject)
    if not scans:
        raise RunError(ExitCode.NO_SCANS, f"The selection matches no scan in {dataset.root}.")
    quality.write(folder)
    if len(methods) > 1:
        log.warning(
            "The labellings were not made alike (%s), which can bias comparisons. "
            "Run the participant level on all subjects with one command.",
            "; ".join(f"{count} with {method}" for method, count in methods.most_common()),
        )
    if problems.counts:
        counts = ", ".join(
            f"{status}: {problems.counts[status]}" for status in STATUSES if problems.counts[status]
        )
        log.warning("Some scans need a look (%s). See %s.", counts, root / "group" / "problems.tsv")
    return GroupResults(
        subjects=len(subjects),
        model_name=atlas.model.name,
        concerns=problems.gravest_first,
        accuracy=list(accuracy.comparisons.values()) if accuracy else [],
        replicability=list(replicability.comparisons.values()),
        volumes=volumes.plots,
        quality=[(link_to(root, row.name.subject, row.name), row.values) for row in quality.rows],
        doubtful={
            str(row.name): [
                region.name for region in atlas.lookup.regions if region.index in row.doubtful_regions
            ]
            for row in quality.rows
            if row.doubtful_regions
        },
        measures={name: measure.description for name, measure in MEASURES.items()},
    )


def _write_summary(folder: Path, results: GroupResults) -> None:
    table = Table(folder / "summary.tsv", _SUMMARY)
    analyses = {
        "accuracy": results.accuracy,
        "cross-validation": results.cross_validation,
        "replicability": results.replicability,
    }
    for analysis, kinds in analyses.items():
        for kind in kinds:
            means = kind.means
            table.add([analysis, kind.title, kind.counted, *mean] for mean in means.items())
            dice = ", ".join(f"{group} {mean:.3f}" for group, mean in means.items())
            outcome = (
                f"Dice {dice} (n = {kind.counted})" if kind.counted else "only training scans, so no mean"
            )
            log.info("%s, %s: %s.", analysis.capitalize(), kind.title, outcome)


def _keep_other_files(old: Path, new: Path) -> None:
    ours = [f"{table}.{ending}" for table in _TABLES for ending in ("tsv", "json")]
    if is_folder(old):
        shutil.copytree(
            old, new, symlinks=True, dirs_exist_ok=True, ignore=lambda at, _: ours if Path(at) == old else []
        )
