"""Learn from prepared scans: the patch model, and its corrector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bids_fil.corrector.candidates import CorrectorInput
from bids_fil.corrector.corrector import Corrector
from bids_fil.corrector.train import train_corrector
from bids_fil.fil.borrow import borrowed
from bids_fil.fil.decoder import encode_samples, fit_decoder
from bids_fil.fil.patches import Encoder, PatchModel
from bids_fil.fil.train import Hyperparameters, Trainer
from bids_fil.image.grid import Array
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import bounding_box, grid_points
from bids_fil.io.array_store import ArrayStore
from bids_fil.labelling.infer import infer
from bids_fil.labelling.to_template import warp_labels, warp_tissue
from bids_fil.model.label_model import LabelModel, patch_grid
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import Progress, part_of
from bids_fil.training.checks import check_covered
from bids_fil.training.examples import split_by_person, to_label_ids
from bids_fil.training.samples import Samples, Warped
from bids_fil.training.workspace import Workspace

_CORRECTOR_SCANS = 30
_FEWEST_STEPS = 400  # of the corrector. On two hippocampi, a quarter learns little, and thrice overfits.
_VOXELS_PER_STEP = 2000  # labelled ones


@dataclass(frozen=True, eq=False)
class TrainingRun:
    """Some of a workspace's examples, and how to learn from them."""

    workspace: Workspace
    members: Sequence[int]
    lookup: LookupTable
    settings: TrainingSettings
    name: str  # of its checkpoints
    base: LabelModel | None = None  # needed with the setting `base_encoder`

    @cached_property
    def mirror(self) -> Array | None:
        unpaired = self._base is not None and not self._base.patches.encoder.layout.mirrored
        if unpaired or not (self.settings.mirror and self.lookup.has_mirror):
            return None
        return to_label_ids(np.array([0, *(region.mirror for region in self.lookup.scored)]), self.lookup)

    def train(self, progress: Progress) -> LabelModel:
        split = 0.55 if self.settings.corrector_folds else 1
        label_model = self._patches(self.members, self.name, None, part_of(progress, 0, split))
        corrector = self._corrector(label_model.patches.encoder, part_of(progress, split, 1))
        return replace(label_model, corrector=corrector)

    @property
    def _base(self) -> LabelModel | None:
        return self.base if self.settings.base_encoder else None

    def _warped(self, n: int) -> Warped:
        example, grid = self.workspace.examples[n], patch_grid(self.settings.patch_size)

        def warp() -> dict[str, Array]:
            registered = self.workspace.registered(n)
            arrays = {"tissue": warp_tissue(registered.brain_view, registered.warp, grid)}
            if example.labels is not None:
                arrays["labels"] = warp_labels(example.read_labels(self.lookup), registered.warp, grid)
            return arrays

        stored = self._checkpointed(f"{n}-{self.settings.patch_size}.warped", warp)
        return Warped(stored.path("tissue"), None if example.labels is None else stored.path("labels"))

    def _checkpointed(self, name: str, compute: Callable[[], dict[str, Array]]) -> ArrayStore:
        return ArrayStore.checkpointed(self.workspace.folder / name, compute)

    def _samples(self, progress: Progress) -> Samples:
        scans = []
        for done, n in enumerate(self.members):
            progress("warping to the template", done / len(self.members))
            scans.append(self._warped(n))
        return Samples(scans, self.mirror, self.settings)

    def _patches(
        self, members: Sequence[int], name: str, encoder: Encoder | None, progress: Progress
    ) -> LabelModel:
        def compute() -> dict[str, Array]:
            samples = self._samples(part_of(progress, 0, 0.1))
            found = encoder or self._encoder(samples, part_of(progress, 0.1, 0.7))
            patches = self._decoder(found, samples, members, part_of(progress, 0.7, 1))
            unmirrored = np.arange(len(self.lookup.scored) + 1, dtype=np.uint16)
            return LabelModel(patches, unmirrored if self.mirror is None else self.mirror).to_arrays()

        return LabelModel.from_arrays(dict(self._checkpointed(f"{name}.patches", compute)))

    def _encoder(self, samples: Samples, progress: Progress) -> Encoder:
        settings = self.settings
        if self._base:
            lent = self._base.patches.encoder
            encoder = borrowed(lent, samples.layout(lent.layout.size))
            check_covered(samples.scans, encoder.layout)
            return encoder
        hyper = Hyperparameters(
            components=settings.components,
            wishart_dof=settings.wishart_dof,
            wishart_scale=settings.wishart_scale,
        )
        report = partial(progress, "training the patches")
        return Trainer(samples.layout(settings.patch_size), samples, hyper).train(settings.iterations, report)

    def _decoder(
        self, encoder: Encoder, samples: Samples, members: Sequence[int], progress: Progress
    ) -> PatchModel:
        """The scans are encoded once for the model and its folds, and anew: EM's latents saw the labels."""

        def encode() -> dict[str, Array]:
            progress("encoding the scans", 0)
            return {"latents": encode_samples(encoder, samples)}

        stored = self._checkpointed(f"{self.name}.latents", encode)
        progress("fitting the decoder", 0.6)
        chosen, rows = samples.only([list(self.members).index(n) for n in members])
        latents = stored.mapped("latents").take(rows, axis=1)
        return fit_decoder(encoder, chosen, np.asarray(latents), self.settings.decoder_precision)

    def _corrector(self, encoder: Encoder, progress: Progress) -> Corrector | None:
        """Train on how decoders err on people whom they have not seen."""
        examples = self.workspace.examples
        folds = split_by_person(examples, self.members, self.settings.corrector_folds)
        if len(folds) < 2 or not self.settings.components:
            return None
        evaluated = [held_out[: _CORRECTOR_SCANS // len(folds)] for _, held_out in folds]
        corrector_examples, span = [], 0.55 / len(folds)
        for k, (rest, _) in enumerate(folds):
            stage = part_of(progress, k * span, (k + 1) * span, "finding errors to correct")
            label_model = self._patches(rest, f"{self.name}-{k}", encoder, part_of(stage, 0, 0.5))
            for done, n in enumerate(evaluated[k]):
                stage("", 0.5 + 0.5 * done / len(evaluated[k]))
                corrector_examples.append(self._corrector_example(label_model, n))
        report = partial(part_of(progress, 0.55, 1), "training the corrector")
        labelled = sum(int(np.count_nonzero(truth)) for _, truth in corrector_examples)
        steps = min(max(labelled // _VOXELS_PER_STEP, _FEWEST_STEPS), self.settings.corrector_steps)
        start = self._base.corrector if self._base else None
        return train_corrector(
            corrector_examples,
            label_model.mirror,
            steps,
            self.settings.seed,
            report,
            start=start.network if isinstance(start, Corrector) else None,
        )

    def _corrector_example(self, label_model: LabelModel, n: int) -> tuple[CorrectorInput, Array]:
        """Return a prediction and its true labels, cropped to the predicted ones and mapped from disk."""

        def predict() -> dict[str, Array]:
            registered = self.workspace.registered(n)
            probabilities = infer(
                label_model, self.workspace.template, registered, DEFAULT_REFINEMENTS
            ).on_scan
            box = bounding_box(probabilities.labels.max(axis=-1) > 0, 1)
            grid, manual = probabilities.grid.crop(box), self.workspace.examples[n].read_labels(self.lookup)
            truth = LabelProbabilities.certain(manual.data, manual.grid).sample(grid_points(grid))[0][:, 0]
            return {
                "tissue": registered.fractions.data[box],
                "labels": probabilities.labels[box],
                "probability": probabilities.probability[box],
                "truth": truth.reshape(grid.shape),
            }

        stored = self._checkpointed(f"{self.name}-{n}.example", predict)
        prediction = CorrectorInput(*map(stored.mapped, ("tissue", "labels", "probability")))
        return prediction, stored.mapped("truth")
