"""Run the group level."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.group.accuracy import atlases_to_score, other_regions
from bids_fil.app.group.analysis import Analysis
from bids_fil.app.group.census import Census
from bids_fil.app.group.inventory import Subject, list_subjects, take_stock
from bids_fil.app.group.problems import EXCLUSIONS, STATUSES, Problems
from bids_fil.app.group.ratings import Ratings, warn_of_lost_exclusions
from bids_fil.app.group.review import Review
from bids_fil.app.group.splits import Splits
from bids_fil.app.group.tabulation import TABLES, Tabulation, summarised
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.inputs.discovery import open_dataset
from bids_fil.app.inputs.reference import Reference
from bids_fil.app.options import Options
from bids_fil.app.outputs.atlases import Atlas, describe_regions, read_atlases
from bids_fil.app.outputs.crossvalidation import read_cross_validations
from bids_fil.app.outputs.folder import prepare_output, sweep_subject
from bids_fil.app.outputs.subject_report import SubjectPages
from bids_fil.app.outputs.tables import Tables
from bids_fil.app.train.run import labelling_command, run_training
from bids_fil.atomic import private_folder, write_atomic
from bids_fil.progress import Progress
from bids_fil.report.group import GroupResults, group_page

log = logging.getLogger(__name__)


def run_group(options: Options, progress: Progress) -> int:
    """Return the exit code. Subjects without a labelling are listed, and do not change it."""
    root, trains = options.output_dir, bool(options.train or options.folds)
    dataset, covariates = open_dataset(options), Covariates(options.bids_dir)
    reference = Reference(options.reference, options.atlases) if options.reference else None
    atlases = _choose_atlases(options, trains)
    scored = []
    if reference:  # a protocol that is being trained says nothing about the labellings that are here
        scored = (
            [a for a in atlases if not other_regions(reference, a)]
            if trains
            else atlases_to_score(reference, atlases)
        )
    subjects = list_subjects(dataset, reference, options)
    covariates.require(options.group_by, subjects)
    ratings = Ratings(options.ratings, root)
    if not options.ratings:
        warn_of_lost_exclusions(root / "group" / "problems.tsv")
    prepare_output(options)
    for atlas in atlases:
        describe_regions(root, atlas.card)

    if reference and trains:
        run_training(dataset, reference, options, progress)

    review = Review(atlases, options, covariates, ratings)
    with private_folder(root / "group") as folder:
        tables, cross_validation = Tables(folder), read_cross_validations(root / "group")
        if atlases:
            problems, pages = Problems(root, folder), SubjectPages(options, covariates, dataset)
            common = options, covariates, problems, subjects
            parts = [Tabulation(folder, a, reference if a in scored else None, *common) for a in atlases]
            analysis, census = Analysis(tables, atlases, covariates, subjects), Census(atlases)
            for found in _read(subjects, atlases, dataset, pages, problems, progress):
                by_atlas = ratings.judge(found, problems)
                for part, subject in zip(parts, by_atlas, strict=True):
                    part.add(subject)
                for whole in analysis, census, review:
                    whole.add(by_atlas)
            first, *others = (part.finish(len(subjects)) for part in parts)
            first = replace(first, cross_validation=cross_validation)
            first = census.complete(first, problems, ratings.agreement, tables)
            review.flag(problems)
            results = [
                summarised(one, part.tables, part.splits, among=atlases)
                for one, part in zip((first, *others), parts, strict=True)
            ]
            _warn_of(problems, root)
        else:
            untabulated = GroupResults(len(subjects), cross_validation=cross_validation)
            results = [summarised(untabulated, tables, Splits(options.group_by, covariates), among=[])]
        _publish(folder, root / "group", atlases)
    write_atomic(root / "group.html", group_page(*results))
    review.write(progress)

    log.info("Report: %s", root / "group.html")
    if options.train:
        log.info("To label with the model: %s", labelling_command(options, options.train))
    return ExitCode.REFUSED if any(one.status == "refused" for one in results[0].concerns) else ExitCode.OK


def _choose_atlases(options: Options, trains: bool) -> list[Atlas]:
    root, atlases = options.output_dir, read_atlases(options.output_dir)
    absent = [name for name in options.atlases if name not in [atlas.name for atlas in atlases]]
    if (absent or not atlases) and not trains:
        which = f" by the atlas {absent[0]}" if absent else ""
        raise RunError(
            ExitCode.NO_SCANS, f"{root} holds no labellings{which}. Run the participant level first."
        )
    return [atlas for atlas in atlases if atlas.name in options.atlases or not options.atlases]


def _read(
    subjects: Sequence[str],
    atlases: Sequence[Atlas],
    dataset: Dataset,
    pages: SubjectPages,
    problems: Problems,
    progress: Progress,
) -> Iterator[list[Subject]]:
    """Yield each subject's labellings by each atlas."""
    has_scans = False
    if pages.freshness.input_is_elsewhere:
        log.warning("%s has none of the labelled scans, so they are taken to be unchanged.", dataset.root)
    for number, label in enumerate(subjects):
        progress(f"Reading sub-{label}", number / len(subjects))
        sweep_subject(pages.options.output_dir, label)
        by_atlas = take_stock(label, dataset, pages.freshness, atlases, pages.options, problems)
        pages.refresh(label)
        has_scans |= any(subject.scans for subject in by_atlas)
        yield by_atlas
    if not has_scans:
        raise RunError(ExitCode.NO_SCANS, f"The selection matches no scan in {dataset.root}.")


def _warn_of(problems: Problems, root: Path) -> None:
    open_statuses = [status for status in STATUSES if status not in EXCLUSIONS and problems.counts[status]]
    if counts := [f"{status}: {problems.counts[status]}" for status in open_statuses]:
        log.warning(
            "Some scans need a look (%s). See %s.", ", ".join(counts), root / "group" / "problems.tsv"
        )


def _publish(new: Path, folder: Path, atlases: Sequence[Atlas]) -> None:
    """Replace table by table, so that all else stays: cross-validation, and what another run wrote."""
    prefixes = [atlas.prefix for atlas in atlases] or [""]
    stems = [
        "problems",
        "analysis",
        "rater_agreement",
        *(prefix + table for prefix in prefixes for table in TABLES),
    ]
    written = {path.name for path in new.iterdir()}
    folder.mkdir(exist_ok=True)
    for name in {f"{stem}.{ending}" for stem in stems for ending in ("tsv", "json")} - written:
        (folder / name).unlink(missing_ok=True)
    for name in sorted(written):
        (new / name).replace(folder / name)
