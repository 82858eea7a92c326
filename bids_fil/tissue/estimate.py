"""The parameters of the tissue model, and EM for its mixture and bias field."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.image.grid import Floats, Volume
from bids_fil.image.resample import sample
from bids_fil.register.warp import Warp
from bids_fil.tissue.bias import BiasModel
from bids_fil.tissue.mixture import PARENCHYMA, Mixture
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.prior import prior_at
from bids_fil.tissue.template import Template

_SAMPLES = 80_000  # voxels that the mixture and the bias are estimated from


@dataclass(frozen=True, eq=False)
class Fit:
    """All that is estimated for one set of scans."""

    warp: Warp  # from the template's world to the first scan's
    mixture: Mixture
    log_gains: tuple[Volume, ...]  # multiplying a channel by the exponential takes its bias out

    def corrected(self, values: Floats, points: Floats) -> Floats:
        return values * np.exp(np.column_stack([sample(gain, points) for gain in self.log_gains]))


class Estimator:
    """Estimates mixture and bias under a given warp, from a sample of the voxels."""

    def __init__(self, observation: Observation, template: Template) -> None:
        present = np.flatnonzero(~observation.removed)
        # The golden ratio spreads the sample evenly, whatever the length of the grid's rows.
        count = min(_SAMPLES, len(present))
        rows = np.unique(present[(np.arange(count) * 0.6180339887498949 % 1 * len(present)).astype(int)])
        self.observation = observation.only(rows)
        self.template = template
        self.bias = BiasModel(observation.grid, self.observation.points)

    def start(self, warp: Warp) -> Fit:
        prior = prior_at(self.observation, slice(None), self.template, warp.inverse(), 0)
        gains = (self.bias.flat(),) * self.observation.values.shape[1]
        return Fit(warp, Mixture.start(self.observation.values, prior), gains)

    def update(self, fit: Fit, prior_blur: float, updates: int, tie: float) -> Fit:
        observation = self.observation
        prior = prior_at(observation, slice(None), self.template, fit.warp.inverse(), prior_blur)
        for _ in range(updates):
            values, mixture = fit.corrected(observation.values, observation.points), fit.mixture
            for _ in range(2):
                mixture = mixture.update(values, prior, observation.tempering, tie)
            means = mixture.component_means
            pull = PARENCHYMA[:, None] * means / mixture.component_variances
            pulls, weights = np.hsplit(
                mixture.expect(values, prior, np.hstack([pull, pull * means]), observation.tempering), 2
            )
            weights = np.where(np.isnan(values), 0, weights)
            shortfall = np.clip(weights - pulls * np.nan_to_num(values), -0.5 * weights, 0.5 * weights)
            gains = map(self.bias.update, fit.log_gains, shortfall.T, weights.T)
            fit = Fit(fit.warp, mixture, tuple(gains))
        return fit
