"""Classify tissue again in its context, by a network that has seen one anatomy in many contrasts.

The mixture judges each voxel alone, so dark cortex in T2w becomes white matter, and fluid that meets
the skull becomes cortex. The network sees no raw intensity, only its place between the fitted means.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from bids_fil.compiled.threads import fill_planes, fill_rows
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import sample, scatter_rows, to_bytes
from bids_fil.image.smooth import smooth
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.tissue.classes import BRAIN, BRAIN_CLASSES, BRAIN_VIEW, SULCAL_FLUID, BrainClass, T, view
from bids_fil.tissue.classify import intensities
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.mixture import FRACTIONS, Mixture
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.prior import FINAL_PRIOR_BLUR, prior_at
from bids_fil.tissue.template import Template


class Feature(IntEnum):
    """Columns of the network's input. Their order and scales are part of the models' format."""

    POSTERIOR = 0  # the mixture's; this and the next have a column for each `BrainClass`
    PRIOR = BRAIN_CLASSES
    GREYNESS = 2 * BRAIN_CLASSES  # where the intensity lies from white to grey matter
    WIDE_GREYNESS = GREYNESS + 1  # the same, with room for lesions
    WETNESS = GREYNESS + 2  # from grey matter to fluid
    DARKNESS = GREYNESS + 3  # from grey matter to black
    REMOVED = GREYNESS + 4  # by skull stripping
    FLUID_CONTRAST = GREYNESS + 5  # this and the rest describe the whole scan
    NOISE = GREYNESS + 6
    BLUR = GREYNESS + 7  # a column for each axis


FEATURES = Feature.BLUR + 3
OUTPUTS = SULCAL_FLUID + 1
_NEAR_TEMPLATE = 0.08  # of its blurred brain
REACH, NEAR_BRAIN = 2.0, 0.02  # a blur in mm, and what it leaves of the brain
_NEGLIGIBLE = 0.004  # a smaller probability is taken as zero, which the network skips
_CLASSES = BRAIN_VIEW[:, :BRAIN_CLASSES]


def network_from(arrays: Mapping[str, Array]) -> Network:
    return Network.from_arrays(arrays, "network", FEATURES, OUTPUTS)


def near_template(observation: Observation, template: Template, fit: Fit) -> Array:
    """Return which voxels lie up to about 7 mm outside the warped template's brain."""
    brain = Volume(template.wide.data @ view(BRAIN)[:, 0], template.wide.grid)
    inverse, near = fit.warp.inverse(), np.empty(len(observation.voxels), bool)
    return fill_rows(near, lambda rows: sample(brain, inverse(observation.points(rows))) > _NEAR_TEMPLATE)


def near_brain(observation: Observation, fractions: Volume) -> Array:
    """Return which voxels lie up to about 4 mm outside the brain that an earlier pass has found."""
    is_brain = (np.arange(OUTPUTS) < BrainClass.OUTSIDE).astype(np.float32)
    brain = fill_planes(
        np.empty(fractions.grid.shape, np.float32), lambda planes: fractions.data[planes] @ is_brain
    )
    around, voxels = smooth(Volume(brain, fractions.grid), REACH).data.ravel(), observation.voxels
    return fill_rows(np.empty(len(voxels), bool), lambda rows: around[voxels[rows]] > NEAR_BRAIN * 255)


def classify_in_context(
    network: Network, observation: Observation, template: Template, fit: Fit, near: Array
) -> Array:
    """Return each observed voxel's fractions of the network's `OUTPUTS`, as uint8 in 255ths.

    Voxels that are not ``near`` are outside the brain.
    """
    inverse, near = fit.warp.inverse(), np.flatnonzero(near & ~observation.masked)
    inside = observation.only(near)
    values = intensities(inside, template, fit, FINAL_PRIOR_BLUR)

    def features(rows: slice) -> Floats:
        prior = prior_at(inside, rows, template, inverse, FINAL_PRIOR_BLUR)
        return describe(values[rows], prior, fit.mixture, observation.tempering, observation.blurs)

    def keep(rows: slice, logits: Floats) -> None:
        scatter_rows(out, near[rows], to_bytes(softmax(logits)))

    out = np.zeros((len(observation.voxels), OUTPUTS), np.uint8)
    fill_rows(out[:, BrainClass.OUTSIDE], lambda _: 255)
    network.apply(Nodes.of(inside.to_volume(np.ones(len(near), bool)).data), features, keep)
    return out


def describe(values: Floats, prior: Floats, mixture: Mixture, tempering: Array, blurs: Array) -> Floats:
    """Return a row of features for each voxel. The arguments are those of `Observation` and `Mixture`."""
    white, grey, fluid = mixture.means[[T.WHITE, T.CORTEX, T.VENTRICLE]]
    noise = mixture.variances[T.WHITE]
    precision, contrast = tempering**2 / noise, grey - white
    missing = np.isnan(values)
    removed = np.asarray(missing.all(axis=1))
    missing[removed] = False
    present, known = (~missing).astype(np.float32), np.where(missing | removed[:, None], 0, values)

    def along(start: Array, step: Array, slack: Array) -> Floats:
        """Return how many steps from ``start`` each voxel lies. Stripped voxels are black."""
        pull, length = (precision * step).astype(np.float32), precision * (step**2 + slack) + 1e-6
        offset = np.dot(present, pull * start.astype(np.float32))
        return (np.dot(known, pull) - offset) / np.dot(present, length.astype(np.float32))

    greyness, signal = along(white, contrast, 0 * noise), precision @ contrast**2 + 1e-6
    out = np.empty((len(values), FEATURES), np.float32)
    posterior, prior = mixture.expect(values, prior, FRACTIONS @ _CLASSES, tempering), prior @ _CLASSES
    out[:, Feature.POSTERIOR : Feature.PRIOR] = posterior * (posterior > _NEGLIGIBLE)
    out[:, Feature.PRIOR : Feature.GREYNESS] = prior * (prior > _NEGLIGIBLE)
    out[:, Feature.GREYNESS] = greyness.clip(-0.7, 1.7) - 0.5
    out[:, Feature.WIDE_GREYNESS] = np.tanh(greyness / 4)
    out[:, Feature.WETNESS] = along(grey, fluid - grey, contrast**2 / 4).clip(-0.7, 1.5)
    out[:, Feature.DARKNESS] = along(grey, -grey, noise).clip(-1, 1)
    out[:, Feature.REMOVED] = removed
    out[:, Feature.FLUID_CONTRAST] = np.tanh(precision @ (contrast * (fluid - white)) / signal / 4 - 0.5)
    out[:, Feature.NOISE] = min(2 / np.sqrt(tempering / noise @ contrast**2 + 1e-6), 2)
    out[:, Feature.BLUR :] = np.minimum(precision * contrast**2 @ blurs / signal, 3) / 2
    return out


def softmax(logits: Floats) -> Floats:
    odds = np.ascontiguousarray(logits.T)  # NumPy is slow along a short last axis
    odds = np.exp(odds - odds.max(axis=0))
    return (odds / odds.sum(axis=0)).T
