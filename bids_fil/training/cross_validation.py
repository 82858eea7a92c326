"""Score a way of training on people whom its models have not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from bids_fil.image.agreement import dice_by_region
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import correct, infer
from bids_fil.model.label_model import LabelModel
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import Progress, part_of, silent
from bids_fil.tissue.template import Template
from bids_fil.training.checks import check_base, check_examples
from bids_fil.training.examples import Example, split_by_person
from bids_fil.training.prepare import prepare_examples
from bids_fil.training.run import TrainingRun
from bids_fil.training.workspace import Workspace


@dataclass(frozen=True)
class HeldOut:
    """The Dice of each region, for a scan that the fold's model had not seen."""

    example: Example
    fold: int  # from 1
    dice: dict[int, float]


def cross_validate(
    examples: Sequence[Example],
    lookup: LookupTable,
    settings: TrainingSettings,
    *,
    folds: int,
    template: Template,
    base: LabelModel | None = None,
    work_dir: Path,
    progress: Progress = silent,
) -> list[HeldOut]:
    """Label each person by a model trained without them. Only the base model's parts are shared."""
    check_base(settings, base)
    check_examples(examples, lookup, part_of(progress, 0, 0.01))
    workspace, results = Workspace(work_dir, examples, template), []
    with threadpool_limits(1, "blas"):
        workspace = prepare_examples(workspace, lookup, settings, part_of(progress, 0.01, 0.1))
        for fold, (members, held_out) in enumerate(split_by_person(examples, range(len(examples)), folds), 1):
            start, end = (0.1 + 0.9 * done / folds for done in (fold - 1, fold))
            stage = part_of(progress, start, end, f"fold {fold} of {folds}")
            run = TrainingRun(workspace, members, lookup, settings, f"fold-{fold}-of-{folds}", base)
            label_model = run.train(stage)
            for n in held_out:
                stage("", 1)
                results.append(HeldOut(examples[n], fold, score_example(label_model, workspace, n, lookup)))
    return results


def score_example(
    label_model: LabelModel, workspace: Workspace, n: int, lookup: LookupTable
) -> dict[int, float]:
    manual, registered = workspace.examples[n].read_labels(lookup), workspace.registered(n)
    inference = infer(label_model, workspace.template, registered, DEFAULT_REFINEMENTS)
    label_ids = decide(manual.grid, correct(label_model, registered, inference)).label_ids
    dice = dice_by_region(manual.data, label_ids, range(1, len(lookup.scored) + 1))
    return {lookup.scored[label_id - 1].index: value for label_id, value in dice.items()}
