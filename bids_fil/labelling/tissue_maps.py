"""The maps of grey matter, white matter and fluid that a labelling reports."""

from __future__ import annotations

import numpy as np

from bids_fil.image.grid import Array, Grid, Volume
from bids_fil.image.resample import sample
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.native import fractions_on_grid
from bids_fil.labelling.result import TISSUES
from bids_fil.tissue.classes import BRAIN, FLUID, GREY, WHITE, view
from bids_fil.tissue.classify import classify
from bids_fil.tissue.template import Template

REPORTED_VIEW = view(GREY, WHITE, FLUID, BRAIN)  # `result.TISSUES`, and the brain mask


def tissue_fractions(fitted: FittedScans) -> tuple[Array, Array]:
    """Return the uint8 fractions of the three tissues, (3, *shape), and of the brain, on the scan's grid."""
    observation = fitted.observation
    fractions = classify(observation, fitted.template, fitted.fit, REPORTED_VIEW)
    fractions[observation.removed] = (
        0  # what the template expects where a scan was stripped is no measurement
    )
    reported = fractions_on_grid(fitted.scans[0].grid, observation.to_volume(fractions))
    return reported[: len(TISSUES)], reported[len(TISSUES)]


def template_tissue_map(template: Template, points_to_template: Volume, grid: Grid) -> Array:
    """Return the tissue map of the warped template."""
    prior = sample(template.view_at(REPORTED_VIEW, 2), points_to_template.data.reshape(-1, 3))
    warped = Volume(prior.reshape(*points_to_template.grid.shape, -1), points_to_template.grid)
    return likeliest_tissue(fractions_on_grid(grid, warped)[: len(TISSUES)])


def likeliest_tissue(fractions: Array) -> Array:
    """Number each voxel by its largest fraction, from 1; 0 if what they leave is larger still."""
    best = 255 - fractions.sum(axis=0, dtype=np.int16)
    out = np.zeros(best.shape, np.uint8)
    for number, fraction in enumerate(fractions, 1):
        np.putmask(out, fraction > best, number)
        np.maximum(best, fraction, out=best)
    return out
