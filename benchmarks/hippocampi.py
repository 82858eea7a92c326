"""A protocol of two regions, trained on five scans: alone, and with ten more scans without labels."""

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

import bids_fil
from benchmarks.common import DATA, row
from benchmarks.score import array, mean_dice
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import correct, infer
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import RegisteredTissue, register_tissue
from bids_fil.model.label_model import LabelModel
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.progress import silent
from bids_fil.tissue.template import Template
from bids_fil.training.run import TrainingRun
from bids_fil.training.workspace import Workspace
from tools.build_model import training_examples

LEFT, RIGHT = 48, 47
LOOKUP = LookupTable.from_names({1017: "Left Hippocampus", 2053: "Right Hippocampus"})


def renumbered(path: Path) -> nib.Nifti1Image:
    manual = array(nib.load(path))
    return nib.Nifti1Image(
        (1017 * (manual == LEFT) + 2053 * (manual == RIGHT)).astype(np.int16), nib.load(path).affine
    )


def score(model: LabelModel, template: Template, registered: RegisteredTissue, truth: Volume) -> float:
    probabilities = correct(model, registered, infer(model, template, registered, DEFAULT_REFINEMENTS))
    return mean_dice(
        truth.data, np.array([0, LEFT, RIGHT])[decide(truth.grid, probabilities).label_ids], (LEFT, RIGHT)
    )


def main() -> None:
    template = bids_fil.load_model().template
    examples = [
        replace(e, labels=renumbered(e.labels) if n < 5 else None)
        for n, e in enumerate(training_examples(DATA))
    ]
    with tempfile.TemporaryDirectory() as work, threadpool_limits(1, "blas"):
        workspace = Workspace(Path(work), examples, template)
        models = [
            TrainingRun(workspace, range(n), LOOKUP, TrainingSettings(), str(n)).train(silent)
            for n in (5, 15)
        ]
        scores = []
        for one in DATA.validation_scans():
            truth = read_label_map(one.labels).volume
            registered = register_tissue(prepare([read_scan(one.scan)], template))
            scores.append([score(model, template, registered, truth) for model in models])
    row("Five labelled scans", "With ten unlabelled")
    row(*np.mean(scores, axis=0))


if __name__ == "__main__":
    main()
