"""How much a fitted scan is like a human brain."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Floats, transform_points
from bids_fil.image.resample import bounding_box, grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.labelling.fitted import FittedScans
from bids_fil.tissue.classes import BRAIN, FLUID, T, view

_VIEW = view([T.CORTEX, T.CEREBELLUM, T.STRIATUM, T.THALAMUS], [T.PALLIDUM, T.WHITE, T.STEM], FLUID, BRAIN)
_DETAIL = 2.0  # voxels of 2 mm
_INSIDE = 0.8  # of the weight of that Gaussian
_USUAL_STRAIN = 0.45  # a wrong voxel size along one axis, or a child's head, stays near this


class Evidence(NamedTuple):
    """Two correlations of a scan's detail with the template's, in whatever contrast fits best."""

    placed: float  # under the affine alone, which cannot make up a likeness
    warped: float  # under the warp, which follows a brain's folds, but finds some in any object
    strain: float  # how far the size and the proportions are from the template's, as a log ratio

    @property
    def resemblance(self) -> float:
        return math.sqrt(self.placed * self.warped)

    @property
    def likeness(self) -> float:
        """An animal's brain resembles ours, but only once the template is shrunk to it."""
        return max(self.resemblance - max(self.strain - _USUAL_STRAIN, 0), 0)


def weigh(fitted: FittedScans) -> list[Evidence]:
    """Return the evidence of each scan of the set."""
    classes = fitted.template.view_at(_VIEW, 2)
    classes = classes.crop(bounding_box(classes.data[..., -1] > 0.7))
    brain = classes.data[..., -1] > 0.7
    points = grid_points(classes.grid, np.flatnonzero(brain))

    def on_grid(values: Floats) -> Floats:
        dense = np.zeros(brain.shape, np.float32)
        dense[brain] = values
        return dense

    def details(columns: Floats, present: Floats) -> Floats:
        """NaN at the rim of what is present, where any blob would resemble a brain."""
        weights = blur(on_grid(present), _DETAIL)[brain]
        weights[(weights < _INSIDE) | (present == 0)] = np.nan
        return np.array([one - blur(on_grid(one * present), _DETAIL)[brain] / weights for one in columns])

    expected = details(classes.data[brain].T[:-1], np.ones(len(points), np.float32)).T

    def correlation(values: Floats) -> float:
        (detail,) = details(np.nan_to_num(values)[None], (~np.isnan(values)).astype(np.float32))
        if not (present := ~np.isnan(detail + expected[:, 0])).any():
            return 0.0
        detail = detail[present]
        limit = np.percentile(np.abs(detail), 95)  # lesions and vessels must not outweigh the rest
        detail = detail.clip(-limit, limit)
        detail, design = detail - detail.mean(), expected[present].astype(np.float64)
        predicted = design @ np.linalg.lstsq(design, detail)[0]
        return float(np.linalg.norm(predicted) / (np.linalg.norm(detail) + 1e-12))

    observation, warp = fitted.observation.every_second(), fitted.fit.warp
    placed, warped = transform_points(fitted.placement.affine, points).astype(np.float32), warp(points)
    stretches = np.log(np.linalg.svd(warp.after[:3, :3], compute_uv=False))
    strain = math.hypot(np.ptp(stretches), stretches.sum() / 2)
    scans = (observation.to_volume(one.copy(), np.nan) for one in fitted.fit.without_bias(observation).T)
    return [
        Evidence(correlation(sample(one, placed)), correlation(sample(one, warped)), strain) for one in scans
    ]
