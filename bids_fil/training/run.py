"""Learn from prepared scans: the patch model, and its corrector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bids_fil.corrector.corrector import Corrector, Guess, train_corrector
from bids_fil.fil.train import Hyperparameters, Trainer
from bids_fil.image.grid import Array
from bids_fil.image.probabilities import SparseLabels
from bids_fil.image.resample import bounding_box, grid_points
from bids_fil.labelling.infer import infer
from bids_fil.labelling.to_template import warp_labels, warp_tissue
from bids_fil.model.label_model import Learned, patch_grid
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import Progress, part_of
from bids_fil.training.examples import split_by_person, to_positions
from bids_fil.training.samples import Samples, Warped
from bids_fil.training.workspace import Workspace, remembered, save_array

_CORRECTOR_SCANS = 30
# The fewest and the most. On two hippocampi, a quarter of the fewest learns little, and thrice overfits.
_CORRECTOR_STEPS = 400, 1500
_VOXELS_PER_STEP = 2000  # labelled ones
_CASE_PARTS = ("tissue", "labels", "probability", "truth")


@dataclass(frozen=True, eq=False)
class Lesson:
    """Some of a workspace's examples, and how to learn from them."""

    space: Workspace
    members: Sequence[int]
    lookup: LookupTable
    settings: TrainingSettings
    name: str  # of its checkpoints

    @cached_property
    def mirror(self) -> Array | None:
        if not (self.settings.mirror and self.lookup.has_mirror):
            return None
        return to_positions(np.array([0, *(region.mirror for region in self.lookup.scored)]), self.lookup)

    def learn(self, progress: Progress) -> Learned:
        split = 0.45 if self.settings.corrector_folds else 1
        learned = self._patches(part_of(progress, 0, split))
        return replace(learned, corrector=self._corrector(part_of(progress, split, 1)))

    def _warped(self, n: int) -> Warped:
        example, grid = self.space.examples[n], patch_grid(self.settings.patch_size)
        stem = self.space.folder / f"{n}-{self.settings.patch_size}"
        labels = None if example.labels is None else stem.with_suffix(".labels.npy")
        warped = Warped(stem.with_suffix(".tissue.npy"), labels)
        if not warped.tissue.exists():
            evidence = self.space.evidence(n)
            if labels:
                save_array(labels, warp_labels(example.read_labels(self.lookup), evidence.warp, grid))
            save_array(warped.tissue, warp_tissue(evidence.tissue, evidence.warp, grid))
        return warped

    def _patches(self, progress: Progress) -> Learned:
        settings = self.settings

        def compute() -> dict[str, Array]:
            scans = []
            for done, n in enumerate(self.members):
                progress("warping to the template", 0.2 * done / len(self.members))
                scans.append(self._warped(n))
            samples = Samples(scans, self.mirror, settings)
            hyper = Hyperparameters(
                settings.components, settings.wishart_dof, settings.wishart_scale, settings.decoder_precision
            )
            report = partial(part_of(progress, 0.2, 1), "training the patches")
            patches = Trainer(samples.layout(settings.patch_size), samples, hyper).train(
                settings.iterations, report
            )
            unmirrored = np.arange(len(self.lookup.scored) + 1, dtype=np.uint16)
            return Learned(patches, unmirrored if self.mirror is None else self.mirror).to_arrays()

        return Learned.from_arrays(remembered(self.space.folder / f"{self.name}.patches", compute))

    def _corrector(self, progress: Progress) -> Corrector | None:
        """Train on how patch models err on people whom they have not seen."""
        examples = self.space.examples
        folds = split_by_person(examples, self.members, self.settings.corrector_folds)
        if len(folds) < 2 or not self.settings.components:
            return None
        shown = [held_out[: _CORRECTOR_SCANS // len(folds)] for _, held_out in folds]
        cases, share = [], 0.75 / len(folds)
        for k, (rest, _) in enumerate(folds):
            stage = part_of(progress, k * share, (k + 1) * share, "finding errors to correct")
            lesson = replace(self, members=rest, name=f"{self.name}-{k}")
            learned = lesson._patches(part_of(stage, 0, 0.7))
            for done, n in enumerate(shown[k]):
                stage("", 0.7 + 0.3 * done / len(shown[k]))
                cases.append(lesson._case(learned, n))
        report = partial(part_of(progress, 0.75, 1), "training the corrector")
        steps = np.clip(
            sum(np.count_nonzero(truth) for _, truth in cases) // _VOXELS_PER_STEP, *_CORRECTOR_STEPS
        )
        return train_corrector(cases, learned.mirror, int(steps), self.settings.seed, report)

    def _case(self, learned: Learned, n: int) -> tuple[Guess, Array]:
        """Return a guess and its true labels, cropped to the guessed ones and mapped from disk."""
        *paths, last = (self.space.folder / f"{self.name}-{n}.{part}.npy" for part in _CASE_PARTS)
        if not last.exists():
            evidence = self.space.evidence(n)
            guess = infer(learned, self.space.template, evidence, DEFAULT_REFINEMENTS).on_scan
            box = bounding_box(guess.labels.max(axis=-1) > 0, 1)
            grid, manual = guess.grid.crop(box), self.space.examples[n].read_labels(self.lookup)
            truth = SparseLabels.certain(manual.data, manual.grid).sample(grid_points(grid))[0][:, 0]
            for path, data in zip(
                paths, (evidence.shares.data, guess.labels, guess.probability), strict=True
            ):
                save_array(path, data[box])
            save_array(last, truth.reshape(grid.shape))
        return Guess(*(np.load(path, mmap_mode="r") for path in paths)), np.load(last, mmap_mode="r")
