"""Dice against the manual labels of miccai-validation, and against DLMUSE's model labels of IXI heads."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bids_fil
from benchmarks.common import DATA, log_ratio, parser_with_model, row, unseen
from benchmarks.score import mean_dice, scores, voxel_counts
from bids_fil.fil.layout import NO_SHIFT
from bids_fil.image.grid import Grid
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import correct, infer
from bids_fil.labelling.native import likeliest_on_grid
from bids_fil.labelling.registered_tissue import RegisteredTissue, register_tissue
from bids_fil.model.label_model import LabelModel
from bids_fil.model.model import Model
from bids_fil.model.settings import DEFAULT_REFINEMENTS
from bids_fil.pipeline.fit import fit_scans
from tools.data import IXI_CHECK, MICCAI_VALIDATION

ALL = "all steps"
VENTRICLES = (51, 52)
Choice = Callable[[Grid, LabelProbabilities], tuple[np.ndarray, np.ndarray]]


def predictions(
    path: Path, model: Model, ablate: bool, others: dict[str, Model]
) -> Iterator[tuple[str, LabelProbabilities, Choice]]:
    template = model.template
    fitted = fit_scans([read_scan(path)], template)
    registered = register_tissue(fitted)

    def corrected(label_model: LabelModel, tissue: RegisteredTissue, *options: Any) -> LabelProbabilities:
        return correct(label_model, tissue, infer(label_model, template, tissue, *options))

    inference = infer(model.label_model, template, registered, DEFAULT_REFINEMENTS)
    if ablate:
        yield "no corrector", inference.on_scan, decide
    yield ALL, correct(model.label_model, registered, inference), decide
    if ablate:
        yield "likeliest label", inference.on_scan, likeliest_on_grid
        yield "no refinement", corrected(model.label_model, register_tissue(fitted, refine=False), 0), decide
        yield (
            "no shifts",
            corrected(model.label_model, registered, DEFAULT_REFINEMENTS, NO_SHIFT[None]),
            decide,
        )
        plain = register_tissue(replace(fitted, template=replace(template, network=None)))
        yield "no tissue network", corrected(model.label_model, plain, DEFAULT_REFINEMENTS), decide
    for name, other in others.items():
        yield name, corrected(other.label_model, registered, 0), decide


def main() -> None:
    parser = parser_with_model(__doc__)
    parser.add_argument("--ablate", action="store_true", help="also without each step of labelling")
    parser.add_argument("--also", nargs="*", default=[], help="models with the same template; not refined")
    args = parser.parse_args()
    model = args.model or bids_fil.load_model()
    others = {folder: bids_fil.load_model(folder) for folder in args.also}
    indices = np.array([0, *model.lookup.indices])
    manual = DATA.validation_scans(unseen(model, MICCAI_VALIDATION))

    miccai, ixi, calibration = defaultdict(list), defaultdict(list), np.zeros((3, 5))
    ratios = defaultdict(list)
    row("Scan", "Overall", "Non-cortical", "Cortical", "Lateral ventricles")
    for one in [*manual, *map(DATA.ixi_scan, IXI_CHECK)]:
        truth = read_label_map(one.labels).volume
        for name, probabilities, choose in predictions(one.scan, model, args.ablate, others):
            label_ids, confidence = choose(truth.grid, probabilities)
            labels = indices[label_ids]
            dice = scores(truth.data, labels)
            (miccai if one in manual else ixi)[name].append(dice)
            if one in manual:
                ratios[name].append(log_ratio(voxel_counts(truth.data), voxel_counts(labels)))
            if name == ALL:
                row(
                    one.name,
                    *dice,
                    mean_dice(truth.data, labels, VENTRICLES),
                )
            if name == ALL and one in manual:
                stated, right = confidence[labels > 0] / 255, (labels == truth.data)[labels > 0]
                bins = np.digitize(stated, [0.5, 0.7, 0.9, 0.99])
                calibration += [np.bincount(bins, weights, 5) for weights in (None, stated, right)]
    row("Steps", "Overall", "Non-cortical", "Cortical", "Worst scan", "IXI, median", "IXI, worst")
    for name, dice in miccai.items():
        whole = np.array(ixi[name])[:, 0]
        row(name, *np.mean(dice, axis=0), np.min(dice, axis=0)[0], np.median(whole), whole.min())
    row("Log of volume over the manual one", "Mean", "Mean absolute")
    for name, logs in ratios.items():
        row(name, np.mean(logs), np.abs(logs).mean())
    row("Stated confidence", *calibration[1] / calibration[0])
    row("Share that is right", *calibration[2] / calibration[0])


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
