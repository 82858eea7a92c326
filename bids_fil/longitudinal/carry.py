"""Take the labels of a person's own template to one of the sessions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.compiled.threads import fill_rows, in_chunks
from bids_fil.compiled.vector import find_among_four
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.probabilities import CANDIDATES, LabelProbabilities, keep_likeliest
from bids_fil.image.resample import grid_points, resample, sample
from bids_fil.labelling.infer import NODES, Inference
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.labelling.to_template import warp_tissue
from bids_fil.longitudinal.subject import compartment_numbers
from bids_fil.measures.volumes import expected_volumes
from bids_fil.model.model import Model
from bids_fil.register.warp import Warp
from bids_fil.tissue.context import OUTPUTS

_FLOOR = 0.05 * 255  # so that no tissue rules a label out
_UNBLUR = 1 / 12


def carried(
    inferences: Mapping[Model, Inference], mean: Volume, warp: Warp, own: RegisteredTissue
) -> dict[Model, Inference]:
    """``mean`` is the tissue that they were made from, and ``warp`` leads from its space to the session's."""
    grid, voxels = own.fractions.grid, own.voxels
    points = warp.inverse()(grid_points(grid, voxels))
    model, first = next(iter(inferences.items()))
    whole = first.warp.followed_by(warp)
    tissue, out = warp_tissue(own.brain_view, whole, model.label_model.grid)[NODES].copy(), {}
    has_label, covered = _coverage(own, warp, mean.grid)
    jacobian = np.nan_to_num(resample(warp.jacobian(), mean.grid).data, nan=1)
    for model, inference in inferences.items():
        labels, probability = inference.on_scan.sample(points)
        on_scan = LabelProbabilities.at(grid, voxels, labels, probability)
        compartments = compartment_numbers(model.lookup)
        found = expected_volumes(on_scan, has_label, len(compartments))
        scales = undiluted(inference.on_scan, jacobian, covered, found, compartments)
        rows = np.flatnonzero(probability[:, 1] != 0)
        theirs, ours = (
            sample(mean, points[rows]),
            own.fractions.data.reshape(-1, OUTPUTS).take(voxels[rows], axis=0),
        )
        contested = with_own_tissue(labels.take(rows, axis=0), sharpened(on_scan, voxels[rows]), theirs, ours)
        for_map = LabelProbabilities.at(grid, voxels, labels, probability)
        for_map.put(voxels[rows], *contested)
        out[model] = replace(
            inference, on_scan=on_scan, for_map=for_map, scales=scales, warp=whole, tissue=tissue
        )
    return out


def _coverage(own: RegisteredTissue, warp: Warp, grid: Grid) -> tuple[Volume, Volume]:
    """Return 1 at the session's voxels that get a label, and the same on a grid in the subject's space."""
    has_label = Volume(np.zeros(own.fractions.grid.shape, np.float32), own.fractions.grid)
    has_label.data.ravel()[own.voxels] = 1
    covered = fill_rows(
        np.empty(grid.size, np.float32),
        lambda rows: np.nan_to_num(sample(has_label, warp(grid_points(grid, rows)))),
    )
    return has_label, Volume(covered.reshape(grid.shape), grid)


def undiluted(
    probabilities: LabelProbabilities, jacobian: Floats, covered: Volume, found: Array, compartments: Array
) -> Array:
    """Return a factor for each label id, with which its volume changes at its compartment's own rate.

    ``found`` are the session's integrals, over the part of the subject's space that it has ``covered``.
    They take on some of the neighbours' rates, since probabilities and interpolation reach into those.
    """
    count, likeliest = len(compartments), probabilities.labels[..., 0].ravel()

    def sums(rows: slice) -> Array:
        label_ids, weights = likeliest[rows], covered.data.ravel()[rows]
        return np.array(
            [np.bincount(label_ids, w, count) for w in (weights * jacobian.ravel()[rows], weights)]
        )

    def rates(after: Array, before: Array) -> Array:
        return (np.bincount(compartments, after) + 1) / (np.bincount(compartments, before) + 1)

    own = rates(*np.sum(in_chunks(sums, len(likeliest)), axis=0))
    return (own / rates(found, expected_volumes(probabilities, covered, count)))[compartments]


def sharpened(probabilities: LabelProbabilities, voxels: Array) -> Floats:
    """Return the probabilities of some voxels' candidates, without the blur of one interpolation.

    That has a variance of 1/6 along each axis, which p - laplacian(p) / 12 undoes to first order.
    """
    _, ny, nz = probabilities.grid.shape
    out, rows = np.empty((len(voxels), CANDIDATES), np.float32), (-1, CANDIDATES)
    steps = np.array([-ny * nz, -nz, -1, 1, nz, ny * nz])
    labels, probability = probabilities.labels.reshape(rows), probabilities.probability.reshape(rows)
    _sharpen(labels, probability, np.ascontiguousarray(voxels, np.int64), steps, out)
    return out


@kernel
def _sharpen(part: Part, labels: Array, probability: Array, voxels: Array, steps: Array, out: Floats) -> None:
    for n in share_of(part, len(voxels)):
        for rank in range(CANDIDATES):
            own, around = np.float32(probability[voxels[n], rank]), 0
            for step in steps:
                other = min(max(voxels[n] + step, 0), len(labels) - 1)
                place = find_among_four(labels, other * CANDIDATES, labels[voxels[n], rank])
                around += probability[other, place % CANDIDATES] * (place < CANDIDATES)
            out[n, rank] = np.maximum(own - np.float32(_UNBLUR) * (around - len(steps) * own), 0)


def with_own_tissue(labels: Array, probability: Array, mean: Floats, own: Array) -> tuple[Array, Array]:
    """Weigh each candidate by how much better the session's tissue suits it than the mean's does.

    All have a row for each voxel, and tissue is in 255ths. A label suits the tissue that it mostly lies on.
    """
    count = int(labels.max(initial=0)) + 1

    def sums(rows: slice) -> Array:
        return np.column_stack([np.bincount(labels[rows, 0], column, count) for column in mean[rows].T])

    profiles = sum(in_chunks(sums, len(labels)), np.zeros((count, mean.shape[1]))).astype(np.float32)
    profiles /= profiles.sum(axis=1, keepdims=True) + 1
    out = np.empty((2, *labels.shape), np.uint16)
    _weigh(labels, probability.astype(np.float32, copy=False), mean, own, profiles, out[0], out[1])
    return out[0], out[1]


@kernel
def _weigh(
    part: Part,
    labels: Array,
    probability: Floats,
    mean: Floats,
    own: Array,
    profiles: Floats,
    out_labels: Array,
    out_probability: Array,
) -> None:
    weighed = np.empty(CANDIDATES, np.float32)
    for n in share_of(part, len(labels)):
        total = np.float32(1e-6)
        for rank in range(CANDIDATES):
            after = before = np.float32(_FLOOR)
            for t in range(profiles.shape[1]):
                after += profiles[labels[n, rank], t] * own[n, t]
                before += profiles[labels[n, rank], t] * mean[n, t]
            weighed[rank] = probability[n, rank] * after / before
            total += weighed[rank]
        for rank in range(CANDIDATES):
            weighed[rank] /= total
        keep_likeliest(labels[n], weighed, CANDIDATES, out_labels, out_probability, n)
