"""Fit the generative model of a head: template, warp, mixture and bias field, alternately.

That is the unified segmentation of Ashburner and Friston (2005), with a mixture and a warp of our own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from bids_fil.image.grid import Affine
from bids_fil.image.resample import halve
from bids_fil.image.smooth import smooth
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import HEAD_VIEW
from bids_fil.tissue.classify import classify
from bids_fil.tissue.estimate import Estimator, Fit
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.prior import FINAL_PRIOR_BLUR
from bids_fil.tissue.template import GRID, Template


@dataclass(frozen=True, kw_only=True)
class _Stage:
    prior_blur: float  # the weight of the blurred template in the prior
    updates: int = 6  # of mixture and bias
    tie: float  # see Mixture.update
    levels: Mapping[int, Schedule]  # of registration, by the template's voxel size in mm


_STAGES = (
    _Stage(prior_blur=0.3, updates=8, tie=100, levels={8: Schedule(steps=20, fluid=12, elastic=6)}),
    _Stage(
        prior_blur=0.2,
        tie=100,
        levels={8: Schedule(steps=10, fluid=10, elastic=5), 4: Schedule(steps=20, fluid=6, elastic=3)},
    ),
    _Stage(prior_blur=0.15, tie=3, levels={4: Schedule(steps=30, fluid=5, elastic=2.5)}),
    _Stage(
        prior_blur=0.1,
        tie=1,
        levels={4: Schedule(steps=15, fluid=5, elastic=2), 2: Schedule(steps=12, fluid=3, elastic=1.15)},
    ),
    _Stage(prior_blur=0.05, tie=0.1, levels={2: Schedule(steps=18, fluid=3, elastic=1.15)}),
    _Stage(prior_blur=FINAL_PRIOR_BLUR, tie=0.02, levels={}),
)


def fit_tissue_model(observation: Observation, template: Template, affine: Affine) -> Fit:
    """Alternate between intensities and registration, from coarse to fine."""
    estimator = Estimator(observation, template)
    fit = estimator.start(Warp.from_affine(affine, GRID.with_spacing(8.0)))
    half = observation.every_second()
    for stage in _STAGES:
        fit = estimator.update(fit, stage.prior_blur, stage.updates, stage.tie)
        if not stage.levels:
            break
        subject = half.to_volume(classify(half, template, fit, HEAD_VIEW, stage.prior_blur))
        pyramid = {2: smooth(subject, 0.8)}
        for spacing in 4, 8:
            pyramid[spacing] = halve(smooth(pyramid[spacing // 2], spacing / 4))
        warp = fit.warp
        for spacing, schedule in stage.levels.items():
            warp = deform(template.view_at(HEAD_VIEW, spacing), pyramid[spacing], warp, schedule)
            if spacing > 2:
                # Smoothing the field wears down its affine part, which should cost nothing.
                warp = warp.with_affine_absorbed(template.closeness)
        fit = replace(fit, warp=warp)
    return fit
