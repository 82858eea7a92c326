"""Train a model for any protocol."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from bids_fil.errors import InputError
from bids_fil.model.label_model import LabelModel
from bids_fil.model.lookup import LookupTable
from bids_fil.model.manifest import NAME_PATTERN
from bids_fil.model.model import Model
from bids_fil.model.settings import TrainingSettings
from bids_fil.progress import Progress, part_of, silent
from bids_fil.tissue.template import Template
from bids_fil.training.checks import check_base, check_examples
from bids_fil.training.examples import Example
from bids_fil.training.prepare import prepare_examples
from bids_fil.training.run import TrainingRun
from bids_fil.training.workspace import Workspace

TRAINING_MEMORY = 5_000_000_000


def train_model(
    examples: Sequence[Example],
    lookup: LookupTable,
    settings: TrainingSettings,
    *,
    name: str,
    template: Template,
    base: LabelModel | None = None,
    work_dir: Path,
    license: str = "n/a",
    description: str = "",
    progress: Progress = silent,
) -> Model:
    """Train a model around a tissue template. ``work_dir`` must be used for these inputs alone.

    ``base`` lends its encoder if the settings ask for that.
    """
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"A model's name may hold letters and digits only, not {name!r}.")
    check_base(settings, base)
    digests = check_examples(examples, lookup, part_of(progress, 0, 0.01))
    with threadpool_limits(1, "blas"):
        workspace = prepare_examples(
            Workspace(work_dir, examples, template), lookup, settings, part_of(progress, 0.01, 0.15)
        )
        run = TrainingRun(workspace, range(len(examples)), lookup, settings, "all", base)
        label_model = run.train(part_of(progress, 0.15, 1))
    return Model(
        name,
        LookupTable(regions=lookup.scored),
        settings,
        workspace.template,
        label_model,
        digests,
        license,
        description,
    )
