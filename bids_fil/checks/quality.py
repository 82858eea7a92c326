"""Measures of a labelling's quality that need no reference."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bids_fil.compiled.threads import fill_rows
from bids_fil.image.grid import Array, Volume
from bids_fil.image.probabilities import CERTAIN, LabelProbabilities
from bids_fil.image.resample import grid_points, sample
from bids_fil.labelling.fitted import FittedScans
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN, view


class Measure(NamedTuple):
    description: str
    higher_is_better: bool
    usual: tuple[float, ...]  # the middle four fifths of healthy scans of all contrasts
    least_sd: float = 1e-3  # in a very uniform group, a difference that matters to nobody would be an outlier


SCORE, MOTION = "score", "motion"
MEASURES = {
    SCORE: Measure("predicted mean Dice against manual labels", True, (0.72, 0.78)),
    "match": Measure(
        "correlation of the scan's detail with that of the warped template, in its contrast",
        True,
        (0.62, 0.8),
    ),
    "contrast": Measure(
        "difference of grey and white matter, in standard deviations of their intensities", True, (3.2, 7.7)
    ),
    "confidence": Measure("mean probability of the labelled voxels' labels", True, ()),  # varies by atlas
    "coverage": Measure("share of the brain that is in the field of view", True, (1,)),
    "distortion": Measure("standard deviation of the warp's log Jacobian over the brain", False, (0.3, 0.37)),
    MOTION: Measure(
        "ghosts of head motion in the white matter, in percent of the step from grey to white matter",
        False,
        (0, 0.2),
        least_sd=0.15,
    ),
}
WHOLE = 0.995  # coverage

_CUT = 0.03  # of a region


def field_of_view(fitted: FittedScans) -> Volume:
    """Return 1 where a voxel of the first scan can be labelled, and 0 elsewhere, on the working grid."""
    scan, observation = fitted.scans[0].grid, fitted.observation
    blank, inside = (
        Volume(np.zeros(scan.shape, np.float32), scan),
        np.empty(len(observation.voxels), np.float32),
    )
    return observation.to_volume(
        fill_rows(inside, lambda rows: ~np.isnan(sample(blank, observation.points(rows))))
    )


def measure_quality(fitted: FittedScans, warp: Warp, visible: Volume) -> dict[str, float]:
    """Return those of `MEASURES` that need no labels."""
    template = fitted.template.coarse
    brain = grid_points(template.grid, np.flatnonzero(template.data @ view(BRAIN) > 0.5))
    return {
        "match": min(fitted.matches),
        "contrast": fitted.contrast,
        "coverage": float(np.nan_to_num(sample(visible, warp(brain))).mean()),
        "distortion": float(np.nanstd(np.log(sample(warp.jacobian(), brain)))),
    }


def mean_confidence(probabilities: LabelProbabilities) -> float:
    labelled = probabilities.probability[..., 0][probabilities.labels[..., 0] > 0]
    return float(labelled.sum(dtype=np.int64) / CERTAIN / max(labelled.size, 1))


def cut_labels(labels: Volume, warp: Warp, visible: Volume) -> Array:
    """Return the labels of which the model places a noticeable part where the scans have no data."""
    voxels = np.flatnonzero(labels.data != 0)
    label_ids = labels.data.ravel()[voxels]
    inside = sample(visible, warp(grid_points(labels.grid, voxels))) > 0.5
    return np.flatnonzero(np.bincount(label_ids, ~inside) > _CUT * np.bincount(label_ids))
