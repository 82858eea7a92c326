"""The class fractions of each voxel, under a fitted tissue model."""

from __future__ import annotations

import numpy as np

from bids_fil.compiled.threads import fill_rows
from bids_fil.image.grid import Array, Floats
from bids_fil.image.resample import blur_present, to_bytes
from bids_fil.tissue.clipping import expected_values
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.mixture import FRACTIONS
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.prior import FINAL_PRIOR_BLUR, prior_at
from bids_fil.tissue.template import Template


def classify(
    observation: Observation,
    template: Template,
    fit: Fit,
    matrix: Floats,
    prior_blur: float = FINAL_PRIOR_BLUR,
    *,
    in_bytes: bool = False,
) -> Array:
    """Return each observed voxel's expected class fractions, summed by a view of the classes.

    They are float32, or ``in_bytes`` as `to_bytes` gives them.
    """
    values, inverse = intensities(observation, template, fit, prior_blur), fit.warp.inverse()

    def expect(table: Array, in_bytes: bool = False) -> Array:
        def of(rows: slice) -> Array:
            prior = prior_at(observation, rows, template, inverse, prior_blur)
            means = fit.mixture.expect(values[rows], prior, table, observation.tempering)
            return to_bytes(means) if in_bytes else means

        return fill_rows(np.empty((len(values), table.shape[1]), np.uint8 if in_bytes else np.float32), of)

    # A thick voxel is the mean of the working voxels in it. Each of them is credited with what was
    # measured, plus the amount by which the model expects it to differ from that mean.
    thick = np.flatnonzero(observation.blurs.max(axis=1) > 0.5)
    if len(thick):
        expected = expect(fit.mixture.component_means[:, thick])
        expected[observation.removed] = np.nan
        for channel, sharp in zip(thick, expected.T, strict=True):
            averaged = blur_present(observation.to_volume(sharp, np.nan).data, observation.blurs[channel])
            values[:, channel] += np.nan_to_num(sharp - averaged.ravel()[observation.voxels])
    return expect(FRACTIONS @ matrix, in_bytes)


def intensities(observation: Observation, template: Template, fit: Fit, prior_blur: float) -> Floats:
    """Return the (n, channels) values without their bias, with the likely value of each clipped one."""
    values, clipped = fit.without_bias(observation), observation.clipped
    if len(rows := np.flatnonzero(clipped.any(axis=1))):
        prior = prior_at(observation.only(rows), slice(None), template, fit.warp.inverse(), prior_blur)
        values[rows] = expected_values(fit.mixture, values[rows], clipped[rows], prior, observation.tempering)
    return values
