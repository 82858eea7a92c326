"""Learn from prepared scans: the patch model, and its corrector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bids_fil.corrector.candidates import CorrectorInput
from bids_fil.corrector.corrector import Corrector
from bids_fil.corrector.train import train_corrector
from bids_fil.fil.train import Hyperparameters, Trainer
from bids_fil.image.grid import Array
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import bounding_box, grid_points
from bids_fil.labelling.infer import infer
from bids_fil.labelling.to_template import warp_labels, warp_tissue
from bids_fil.model.label_model import LabelModel, patch_grid
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import Progress, part_of
from bids_fil.training.examples import split_by_person, to_label_ids
from bids_fil.training.samples import Samples, Warped
from bids_fil.training.workspace import Workspace, checkpointed, save_array

_CORRECTOR_SCANS = 30
# The fewest and the most. On two hippocampi, a quarter of the fewest learns little, and thrice overfits.
_CORRECTOR_STEPS = 400, 1500
_VOXELS_PER_STEP = 2000  # labelled ones
_EXAMPLE_PARTS = ("tissue", "labels", "probability", "truth")


@dataclass(frozen=True, eq=False)
class TrainingRun:
    """Some of a workspace's examples, and how to learn from them."""

    workspace: Workspace
    members: Sequence[int]
    lookup: LookupTable
    settings: TrainingSettings
    name: str  # of its checkpoints

    @cached_property
    def mirror(self) -> Array | None:
        if not (self.settings.mirror and self.lookup.has_mirror):
            return None
        return to_label_ids(np.array([0, *(region.mirror for region in self.lookup.scored)]), self.lookup)

    def train(self, progress: Progress) -> LabelModel:
        split = 0.45 if self.settings.corrector_folds else 1
        label_model = self._patches(part_of(progress, 0, split))
        return replace(label_model, corrector=self._corrector(part_of(progress, split, 1)))

    def _warped(self, n: int) -> Warped:
        example, grid = self.workspace.examples[n], patch_grid(self.settings.patch_size)
        stem = self.workspace.folder / f"{n}-{self.settings.patch_size}"
        labels = None if example.labels is None else stem.with_suffix(".labels.npy")
        warped = Warped(stem.with_suffix(".tissue.npy"), labels)
        if not warped.tissue.exists():
            registered = self.workspace.registered(n)
            if labels:
                save_array(labels, warp_labels(example.read_labels(self.lookup), registered.warp, grid))
            save_array(warped.tissue, warp_tissue(registered.brain_view, registered.warp, grid))
        return warped

    def _patches(self, progress: Progress) -> LabelModel:
        settings = self.settings

        def compute() -> dict[str, Array]:
            scans = []
            for done, n in enumerate(self.members):
                progress("warping to the template", 0.2 * done / len(self.members))
                scans.append(self._warped(n))
            samples = Samples(scans, self.mirror, settings)
            hyper = Hyperparameters(
                components=settings.components,
                wishart_dof=settings.wishart_dof,
                wishart_scale=settings.wishart_scale,
                decoder_precision=settings.decoder_precision,
            )
            report = partial(part_of(progress, 0.2, 1), "training the patches")
            patches = Trainer(samples.layout(settings.patch_size), samples, hyper).train(
                settings.iterations, report
            )
            unmirrored = np.arange(len(self.lookup.scored) + 1, dtype=np.uint16)
            return LabelModel(patches, unmirrored if self.mirror is None else self.mirror).to_arrays()

        return LabelModel.from_arrays(checkpointed(self.workspace.folder / f"{self.name}.patches", compute))

    def _corrector(self, progress: Progress) -> Corrector | None:
        """Train on how patch models err on people whom they have not seen."""
        examples = self.workspace.examples
        folds = split_by_person(examples, self.members, self.settings.corrector_folds)
        if len(folds) < 2 or not self.settings.components:
            return None
        evaluated = [held_out[: _CORRECTOR_SCANS // len(folds)] for _, held_out in folds]
        corrector_examples, span = [], 0.75 / len(folds)
        for k, (rest, _) in enumerate(folds):
            stage = part_of(progress, k * span, (k + 1) * span, "finding errors to correct")
            run = replace(self, members=rest, name=f"{self.name}-{k}")
            label_model = run._patches(part_of(stage, 0, 0.7))
            for done, n in enumerate(evaluated[k]):
                stage("", 0.7 + 0.3 * done / len(evaluated[k]))
                corrector_examples.append(run._corrector_example(label_model, n))
        report = partial(part_of(progress, 0.75, 1), "training the corrector")
        steps = np.clip(
            sum(np.count_nonzero(truth) for _, truth in corrector_examples) // _VOXELS_PER_STEP,
            *_CORRECTOR_STEPS,
        )
        return train_corrector(corrector_examples, label_model.mirror, int(steps), self.settings.seed, report)

    def _corrector_example(self, label_model: LabelModel, n: int) -> tuple[CorrectorInput, Array]:
        """Return a prediction and its true labels, cropped to the predicted ones and mapped from disk."""
        *paths, last = (self.workspace.folder / f"{self.name}-{n}.{part}.npy" for part in _EXAMPLE_PARTS)
        if not last.exists():
            registered = self.workspace.registered(n)
            probabilities = infer(
                label_model, self.workspace.template, registered, DEFAULT_REFINEMENTS
            ).on_scan
            box = bounding_box(probabilities.labels.max(axis=-1) > 0, 1)
            grid, manual = probabilities.grid.crop(box), self.workspace.examples[n].read_labels(self.lookup)
            truth = LabelProbabilities.certain(manual.data, manual.grid).sample(grid_points(grid))[0][:, 0]
            for path, data in zip(
                paths,
                (registered.fractions.data, probabilities.labels, probabilities.probability),
                strict=True,
            ):
                save_array(path, data[box])
            save_array(last, truth.reshape(grid.shape))
        return CorrectorInput(*(np.load(path, mmap_mode="r") for path in paths)), np.load(last, mmap_mode="r")
