"""Classify tissue again in its context, by a network that has seen one anatomy in many contrasts.

The mixture judges each voxel alone, so dark cortex in T2w becomes white matter, and fluid that meets
the skull becomes cortex. The network sees no raw intensity, only its place between the fitted means.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import sample, to_bytes
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.tissue.classes import BRAIN, BRAIN_CLASSES, BRAIN_VIEW, T, view
from bids_fil.tissue.fit import FINAL_DOUBT, Fit, prior_at
from bids_fil.tissue.mixture import FRACTIONS, Mixture
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import Template

FEATURES = 2 * BRAIN_CLASSES + 10
OUTPUTS = BRAIN_CLASSES + 1  # and the fluid in sulci that manual labels count as cortex
_NEAR = 0.08  # of the blurred template: up to about 7 mm outside the brain
_CHUNK = 1 << 14
_CLASSES = BRAIN_VIEW[:, :BRAIN_CLASSES]


def network_from(arrays: Mapping[str, Array]) -> Network:
    return Network.from_arrays(arrays, "network", FEATURES, OUTPUTS)


def classify_in_context(network: Network, seen: Observation, template: Template, fit: Fit) -> Array:
    """Return each observed voxel's shares of the network's `OUTPUTS`, as uint8 in 255ths."""
    inverse = fit.warp.inverse()
    brain = Volume(template.wide.data @ view(BRAIN)[:, 0], template.wide.grid)
    near = np.flatnonzero(sample(brain, inverse(seen.points)) > _NEAR)
    inside = seen.only(near)
    values = fit.corrected(inside.values, inside.points)

    def features(rows: slice) -> Floats:
        prior = prior_at(inside, rows, template, inverse, FINAL_DOUBT)
        return describe(values[rows], prior, fit.mixture, seen.trust, seen.blurs)

    out = np.zeros((len(seen.voxels), OUTPUTS), np.uint8)
    out[:, BRAIN_CLASSES - 1] = 255
    logits = network(Nodes.of(inside.to_volume(np.ones(len(near), bool)).data), features)
    for start in range(0, len(near), _CHUNK):
        out[near[start : start + _CHUNK]] = to_bytes(softmax(logits[start : start + _CHUNK]))
    return out


def describe(values: Floats, prior: Floats, mixture: Mixture, trust: Array, blurs: Array) -> Floats:
    """Return a row of features for each voxel. The arguments are those of `Observation` and `Mixture`."""
    white, grey, fluid = mixture.means[[T.WHITE, T.CORTEX, T.VENTRICLE]]
    noise = mixture.variances[T.WHITE]
    precision, contrast = trust**2 / noise, grey - white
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
    out[:, :BRAIN_CLASSES] = mixture.expect(values, prior, FRACTIONS @ _CLASSES, trust)
    out[:, BRAIN_CLASSES:-10] = prior @ _CLASSES
    out[:, -10] = greyness.clip(-0.7, 1.7) - 0.5
    out[:, -9] = np.tanh(greyness / 4)
    out[:, -8] = along(grey, fluid - grey, contrast**2 / 4).clip(-0.7, 1.5)
    out[:, -7] = along(grey, -grey, noise).clip(-1, 1)
    out[:, -6] = removed
    out[:, -5] = np.tanh(precision @ (contrast * (fluid - white)) / signal / 4 - 0.5)
    out[:, -4] = min(2 / np.sqrt(trust / noise @ contrast**2 + 1e-6), 2)
    out[:, -3:] = np.minimum(precision * contrast**2 @ blurs / signal, 3) / 2
    return out


def softmax(logits: Floats) -> Floats:
    odds = np.ascontiguousarray(logits.T)  # NumPy is slow along a short last axis
    odds = np.exp(odds - odds.max(axis=0))
    return (odds / odds.sum(axis=0)).T
