"""Take the labels of a person's own template to one of the sessions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import CERTAIN, LabelProbabilities
from bids_fil.image.resample import grid_points, resample, sample
from bids_fil.labelling.infer import Inference
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.labelling.to_template import warp_tissue
from bids_fil.labelling.volumes import expected_volumes
from bids_fil.longitudinal.subject import compartment_numbers
from bids_fil.model.model import Model
from bids_fil.register.warp import Warp
from bids_fil.tissue.context import OUTPUTS

_FLOOR = 0.1 * 255  # so that no tissue rules a label out
_TEMPERING = 0.7


def carried(
    inferences: Mapping[Model, Inference], mean: Volume, warp: Warp, own: RegisteredTissue
) -> dict[Model, Inference]:
    """``mean`` is the tissue that they were made from, and ``warp`` leads from its space to the session's."""
    grid, voxels = own.fractions.grid, own.voxels
    points = warp.inverse()(grid_points(grid, voxels))
    model, first = next(iter(inferences.items()))
    whole = first.warp.followed_by(warp)
    tissue, out = warp_tissue(own.brain_view, whole, model.label_model.grid), {}
    jacobian = Volume(np.nan_to_num(resample(warp.jacobian(), mean.grid).data, nan=1), mean.grid)
    for model, inference in inferences.items():
        labels, probability = inference.on_scan.sample(points)
        on_scan = LabelProbabilities.at(grid, voxels, labels, probability)
        rows = np.flatnonzero(probability[:, 1])
        theirs, ours = sample(mean, points[rows]), own.fractions.data.reshape(-1, OUTPUTS)[voxels[rows]]
        labels[rows], probability[rows] = with_own_tissue(labels[rows], probability[rows], theirs, ours)
        for_map = LabelProbabilities.at(grid, voxels, labels, probability)
        scales = undiluted(inference.on_scan, jacobian, compartment_numbers(model.lookup))
        out[model] = replace(
            inference, on_scan=on_scan, for_map=for_map, scales=scales, warp=whole, tissue=tissue
        )
    return out


def undiluted(probabilities: LabelProbabilities, jacobian: Volume, compartments: Array) -> Array:
    """Return a factor for each label id, with which its volume changes at its compartment's own rate.

    A label's probability reaches into its neighbours, and its integral would take on some of their rate.
    """
    ones, count = Volume(np.ones_like(jacobian.data), jacobian.grid), len(compartments)
    likeliest = probabilities.labels[..., 0].ravel()

    def mean_jacobian(after: Array, before: Array) -> Array:
        return (np.bincount(compartments, after) + 1) / (np.bincount(compartments, before) + 1)

    own = mean_jacobian(
        np.bincount(likeliest, jacobian.data.ravel(), count), np.bincount(likeliest, None, count)
    )
    diluted = mean_jacobian(
        *(expected_volumes(probabilities, weights, count) for weights in (jacobian, ones))
    )
    return (own / diluted)[compartments]


def with_own_tissue(labels: Array, probability: Array, mean: Floats, own: Array) -> tuple[Array, Array]:
    """Weigh each candidate by how much better the session's tissue suits it than the mean's does.

    All have a row for each voxel, and tissue is in 255ths. A label suits the tissue that it mostly lies on.
    """
    count = int(labels.max(initial=0)) + 1
    profiles = np.column_stack([np.bincount(labels[:, 0], column, count) for column in mean.T]).astype(
        np.float32
    )
    profiles /= profiles.sum(axis=1, keepdims=True) + 1
    weighed = probability.astype(np.float32)
    for rank, candidates in enumerate(labels.T):
        after, before = (
            np.einsum("nt,nt->n", profiles[candidates], tissue) + _FLOOR for tissue in (own, mean)
        )
        weighed[:, rank] *= (after / before) ** _TEMPERING
    weighed *= CERTAIN / weighed.sum(axis=1, keepdims=True)
    order = np.argsort(-weighed, axis=1, kind="stable")
    return np.take_along_axis(labels, order, 1), np.take_along_axis(weighed, order, 1).clip(
        0, CERTAIN
    ).astype(np.uint16)
