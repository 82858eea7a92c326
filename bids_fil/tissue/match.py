"""How well a fitted tissue model explains its scans."""

from __future__ import annotations

import numpy as np

from bids_fil.image.resample import blur_present, sample
from bids_fil.tissue.classes import BRAIN, T, view
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import Template

DOUBTFUL_MATCH = 0.35


def matches(observation: Observation, template: Template, fit: Fit) -> list[float]:
    """For each scan, correlate its detail inside the brain with what the warped template predicts.

    The mixture and the bias field can fit any smooth object, but not the folds of a brain.
    """
    observation = observation.every_second()
    prior = sample(template.coarse, fit.warp.inverse()(observation.points()))
    brain = (prior @ view(BRAIN))[:, 0] > 0.7
    predicted = prior[:, : T.CSF + 1] @ fit.mixture.means[[*range(T.CSF), T.VENTRICLE]]
    predicted /= prior[:, : T.CSF + 1].sum(axis=1, keepdims=True) + 1e-6
    out = []
    for pair in zip(fit.without_bias(observation).T, predicted.T, strict=True):
        used = brain & ~np.isnan(pair[0])
        volumes = (
            observation.to_volume(np.where(used, rows, np.nan).astype(np.float32), np.nan).data
            for rows in pair
        )
        a, b = (np.nan_to_num(v - blur_present(v, 3.0)).ravel().astype(np.float64) for v in volumes)
        out.append(float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12)))
    return out
