"""Dice against the manual labels of miccai-validation, and against DLMUSE's model labels of IXI heads."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import bids_fil
from benchmarks.common import ixi_checks, parser_with_model, row, scorer, validation_scans, volume_ratios
from bids_fil.fil.layout import NO_SHIFT
from bids_fil.image.grid import Grid
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import infer
from bids_fil.labelling.native import likeliest_on_grid
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import register_tissue
from bids_fil.model.model import Model
from bids_fil.model.settings import DEFAULT_REFINEMENTS

ALL = "all steps"
VENTRICLES = {51: "", 52: ""}
Choice = Callable[[Grid, LabelProbabilities], tuple[np.ndarray, np.ndarray]]


def guesses(
    path: Path, model: Model, ablate: bool, others: dict[str, Model]
) -> Iterator[tuple[str, LabelProbabilities, Choice]]:
    template, label_model = model.template, model.label_model
    head = prepare([read_scan(path)], template)
    registered = register_tissue(head)
    probabilities = infer(
        replace(label_model, corrector=None), template, registered, DEFAULT_REFINEMENTS
    ).on_scan
    if ablate:
        yield "no corrector", probabilities, decide
    if label_model.corrector:
        label_model.corrector.correct(registered.fractions, probabilities)
    yield ALL, probabilities, decide
    if ablate:
        yield "likeliest label", probabilities, likeliest_on_grid
        yield (
            "no refinement",
            infer(label_model, template, register_tissue(head, refine=False), 0).on_scan,
            decide,
        )
        yield (
            "no shifts",
            infer(label_model, template, registered, DEFAULT_REFINEMENTS, NO_SHIFT[None]).on_scan,
            decide,
        )
        plain = register_tissue(replace(head, template=replace(template, network=None)))
        yield "no tissue network", infer(label_model, template, plain, DEFAULT_REFINEMENTS).on_scan, decide
    for name, other in others.items():
        yield name, infer(other.label_model, template, registered, 0).on_scan, decide


def main() -> None:
    parser = parser_with_model(__doc__)
    parser.add_argument("--ablate", action="store_true", help="also without each step of labelling")
    parser.add_argument("--also", nargs="*", default=[], help="models with the same template; not refined")
    args = parser.parse_args()
    model = args.model or bids_fil.load_model()
    others = {folder: bids_fil.load_model(folder) for folder in args.also}
    indices, manual = np.array([0, *model.lookup.indices]), validation_scans()

    miccai, ixi, calibration = defaultdict(list), defaultdict(list), np.zeros((3, 5))
    ratios = defaultdict(list)
    row("Scan", "Overall", "Non-cortical", "Cortical", "Lateral ventricles")
    for path, reference in (manual | ixi_checks()).items():
        truth = read_label_map(reference).volume
        for name, probabilities, choose in guesses(path, model, args.ablate, others):
            label_ids, confidence = choose(truth.grid, probabilities)
            labels = indices[label_ids]
            dice = scorer().dice(truth.data, labels)
            (miccai if path in manual else ixi)[name].append(dice)
            if path in manual:
                ratios[name].append(volume_ratios(truth.data, labels))
            if name == ALL:
                row(
                    path.name.removesuffix("_T1w.nii.gz"),
                    *dice,
                    scorer().dice(truth.data, labels, VENTRICLES)[0],
                )
            if name == ALL and path in manual:
                stated, right = confidence[labels > 0] / 255, (labels == truth.data)[labels > 0]
                bins = np.digitize(stated, [0.5, 0.7, 0.9, 0.99])
                calibration += [np.bincount(bins, weights, 5) for weights in (None, stated, right)]
    row("Steps", "Overall", "Non-cortical", "Cortical", "Worst scan", "IXI, median", "IXI, worst")
    for name, scores in miccai.items():
        whole = np.array(ixi[name])[:, 0]
        row(name, *np.mean(scores, axis=0), np.min(scores, axis=0)[0], np.median(whole), whole.min())
    row("Log of volume over the manual one", "Mean", "Mean absolute")
    for name, logs in ratios.items():
        row(name, np.mean(logs), np.abs(logs).mean())
    row("Stated confidence", *calibration[1] / calibration[0])
    row("Share that is right", *calibration[2] / calibration[0])


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
