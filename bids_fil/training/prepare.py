"""Classify and register the examples."""

from __future__ import annotations

from dataclasses import replace

from bids_fil.model.label_model import patch_grid
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import TrainingSettings
from bids_fil.progress import Progress, part_of
from bids_fil.training.checks import check_reach, for_each_example
from bids_fil.training.template import refine_template
from bids_fil.training.workspace import Workspace


def prepare_examples(
    workspace: Workspace, lookup: LookupTable, settings: TrainingSettings, progress: Progress
) -> Workspace:
    """Fit the tissue model to every example; if the template is to be learned, again with the new one."""

    def fit(n: int) -> None:
        registered, example = workspace.registered(n), workspace.examples[n]
        if example.labels is not None:
            check_reach(
                example.name, example.read_labels(lookup), registered, patch_grid(settings.patch_size)
            )

    if not settings.tissue_network:
        workspace = replace(workspace, template=replace(workspace.template, network=None))
    split = 0.4 if settings.learn_template else 1
    for_each_example(len(workspace.examples), fit, "classifying and registering", part_of(progress, 0, split))
    if settings.learn_template:
        workspace = replace(
            workspace, template=refine_template(workspace, part_of(progress, split, 1 - split))
        )
        for_each_example(len(workspace.examples), fit, "registering again", part_of(progress, 1 - split, 1))
    return workspace
