"""Train a model for any protocol, and cross-validate it."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bids_fil.errors import InputError
from bids_fil.image.agreement import dice_by_region
from bids_fil.image.grid import Array, Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.io.read import read_label_map
from bids_fil.labelling.decide import choose_labels
from bids_fil.labelling.infer import infer
from bids_fil.labelling.registered_tissue import Evidence
from bids_fil.model.label_model import patch_grid
from bids_fil.model.lookup import LookupTable
from bids_fil.model.manifest import NAME_PATTERN
from bids_fil.model.model import Model
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import Progress, part_of, silent
from bids_fil.register.warp import Warp
from bids_fil.tissue.template import Template, average
from bids_fil.training.examples import Example, split_by_person
from bids_fil.training.run import Lesson
from bids_fil.training.workspace import Workspace, remembered

log = logging.getLogger(__name__)

TRAINING_MEMORY = 5_000_000_000
_MOST_OUT_OF_REACH = 0.2  # of a label map
_OLD_TEMPLATE_SHARE = 0.2  # of the scans' own weight, when the template is refined


@dataclass(frozen=True)
class HeldOut:
    """The Dice of each region, for a scan that the fold's model had not seen."""

    example: Example
    fold: int  # from 1
    dice: dict[int, float]


def train_model(
    examples: Sequence[Example],
    lookup: LookupTable,
    settings: TrainingSettings,
    *,
    name: str,
    template: Template,
    work_dir: Path,
    license: str = "n/a",
    description: str = "",
    progress: Progress = silent,
) -> Model:
    """Train a model around a tissue template. ``work_dir`` must be used for these inputs alone."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"A model's name may hold letters and digits only, not {name!r}.")
    digests = _check(examples, lookup, part_of(progress, 0, 0.01))
    with threadpool_limits(1, "blas"):
        space = _prepare(
            Workspace(work_dir, examples, template), lookup, settings, part_of(progress, 0.01, 0.15)
        )
        lesson = Lesson(space, range(len(examples)), lookup, settings, "all")
        learned = lesson.learn(part_of(progress, 0.15, 1))
    return Model(
        name,
        LookupTable(regions=lookup.scored),
        settings,
        space.template,
        learned,
        digests,
        license,
        description,
    )


def cross_validate(
    examples: Sequence[Example],
    lookup: LookupTable,
    settings: TrainingSettings,
    *,
    folds: int,
    template: Template,
    work_dir: Path,
    progress: Progress = silent,
) -> list[HeldOut]:
    """Label each person by a model trained without them. Only the tissue template is shared."""
    _check(examples, lookup, part_of(progress, 0, 0.01))
    numbers, results = [region.index for region in lookup.scored], []
    with threadpool_limits(1, "blas"):
        space = _prepare(
            Workspace(work_dir, examples, template), lookup, settings, part_of(progress, 0.01, 0.1)
        )
        for k, (members, held_out) in enumerate(split_by_person(examples, range(len(examples)), folds)):
            stage = part_of(
                progress, 0.1 + 0.9 * k / folds, 0.1 + 0.9 * (k + 1) / folds, f"fold {k + 1} of {folds}"
            )
            learned = Lesson(space, members, lookup, settings, f"fold-{k + 1}-of-{folds}").learn(stage)
            for n in held_out:
                stage("", 1)
                manual = examples[n].read_labels(lookup)
                guess = infer(learned, space.template, space.evidence(n), DEFAULT_REFINEMENTS).on_scan
                dice = dice_by_region(
                    manual.data, choose_labels(manual.grid, guess), range(1, len(numbers) + 1)
                )
                results.append(
                    HeldOut(examples[n], k + 1, {numbers[label - 1]: value for label, value in dice.items()})
                )
    return results


def refine_template(space: Workspace, progress: Progress = silent) -> Template:
    """Average the examples' classes in the space of their template."""

    def subjects() -> Iterator[tuple[Volume, Warp]]:
        for n in range(len(space.examples)):
            progress("refining the template", n / len(space.examples))
            head = space.head(n)
            yield head.seen.to_volume(head.fractions()), head.fit.warp

    def compute() -> dict[str, Array]:
        return average(
            subjects(), space.template, max(_OLD_TEMPLATE_SHARE * len(space.examples), 3)
        ).to_arrays()

    refined = Template.from_arrays(remembered(space.folder / "template", compute))
    return replace(refined, network=space.template.network)


def _check(examples: Sequence[Example], lookup: LookupTable, progress: Progress) -> frozenset[str]:
    """Read everything once. Return the digests of the labelled scans."""
    if all(example.labels is None for example in examples):
        raise InputError("Training needs at least one scan with a label map.")
    digests: set[str] = set()

    def check(n: int) -> None:
        example = examples[n]
        read = example.read_scans()
        if example.labels is not None:
            example.read_labels(lookup)
            digests.update(scan.digest for scan in read)
            read.append(read_label_map(example.labels, like=read[0]))
        for image in read:
            for warning in image.warnings:
                log.warning("%s", warning)

    _for_each(len(examples), check, "checking the inputs", progress)
    return frozenset(digests)


def _prepare(
    space: Workspace, lookup: LookupTable, settings: TrainingSettings, progress: Progress
) -> Workspace:
    """Fit the tissue model to every example; if the template is to be learned, again with the new one."""

    def fit(n: int) -> None:
        evidence, example = space.evidence(n), space.examples[n]
        if example.labels is not None:
            _check_reach(example.name, example.read_labels(lookup), evidence, patch_grid(settings.patch_size))

    if not settings.tissue_network:
        space = replace(space, template=replace(space.template, network=None))
    share = 0.4 if settings.learn_template else 1
    _for_each(len(space.examples), fit, "classifying and registering", part_of(progress, 0, share))
    if settings.learn_template:
        space = replace(space, template=refine_template(space, part_of(progress, share, 1 - share)))
        _for_each(len(space.examples), fit, "registering again", part_of(progress, 1 - share, 1))
    return space


def _for_each(count: int, work: Callable[[int], None], stage: str, progress: Progress) -> None:
    """Go on after a refusal, so that one run names all that is wrong."""
    faults = []
    for n in range(count):
        progress(stage, n / count)
        try:
            work(n)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))


def _check_reach(name: str, manual: Volume, evidence: Evidence, grid: Grid) -> None:
    """Refuse labels that lie where a model has no patches or no tissue, and so could never give them."""
    points = grid_points(manual.grid, np.flatnonzero(manual.data))
    has_tissue = sample(Volume(evidence.tissue.data[..., -1], evidence.shares.grid), points) > 127
    has_patch = sample(Volume(np.ones(grid.shape, np.float32), grid), evidence.warp.inverse()(points)) > 0
    if (lost := 1 - np.mean(has_tissue & has_patch)) > _MOST_OUT_OF_REACH:
        raise InputError(
            f"{name}: {lost:.0%} of its labelled voxels lie outside the cranium or where the scan has no "
            "data. Check that the map belongs to this scan; regions outside the cranium cannot be learned."
        )
