"""From a head's tissue to its label probabilities, by what a model has learned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.fil.decode import decode, reconstruct
from bids_fil.fil.encode import encode
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.probabilities import SparseLabels, blend_candidates
from bids_fil.image.resample import grid_points, resample
from bids_fil.image.smooth import blur
from bids_fil.labelling.registered_tissue import Evidence
from bids_fil.labelling.to_template import warp_tissue
from bids_fil.model.label_model import Learned
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN_VIEW
from bids_fil.tissue.template import Template

_REFINE = Schedule(steps=10, fluid=1.5, elastic=0.5)
_PATCH_EDGES = 0.3  # voxels; blurs the steps between patches, which would pull like anatomy
# Rounds take turns with the two halves of a cube's corners, as shifts of the patches in voxels.
_SHIFTS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) * np.array([1, -1])[:, None, None]


@dataclass(frozen=True, eq=False)
class Inference:
    on_scan: SparseLabels  # on the tissue's grid
    in_template: SparseLabels  # as the last round decoded them
    to_scan: Warp
    to_template: Warp


def infer(
    learned: Learned, template: Template, evidence: Evidence, refinements: int, turns: Array = _SHIFTS
) -> Inference:
    """Encode, decode and correct.

    Each round registers the scan to its own reconstruction. Rounds and shifts err differently between
    gyri, so the result is the mean of all of them.
    """
    found = _average_rounds(learned, template, evidence, refinements, turns)
    if learned.corrector:
        learned.corrector.correct(evidence.shares, found.on_scan)
    return found


def _average_rounds(
    learned: Learned, template: Template, evidence: Evidence, refinements: int, turns: Array
) -> Inference:
    encoder, grid = learned.patches.encoder, learned.grid
    tissue, warp = evidence.tissue, evidence.warp
    voxels = np.flatnonzero(tissue.data[..., -1])
    for turn in range(refinements + 1):
        shifts = turns[turn % len(turns)]
        latents = encode(encoder, warp_tissue(tissue, warp, grid), shifts)
        in_template, inverse = decode(learned.patches, latents, learned.mirror, grid, shifts), warp.inverse()
        if turn == 0:
            mean = in_template.sample(inverse(grid_points(tissue.grid, voxels)))
        else:
            blend_candidates(
                mean, in_template.sample(inverse(grid_points(tissue.grid, voxels))), 1 / (turn + 1)
            )
        if turn < refinements:
            del in_template, inverse
            warp = deform(_own_template(learned, template, latents, shifts), tissue, warp, _REFINE)
    on_scan = SparseLabels.background(tissue.grid)
    on_scan.put(voxels, *mean)
    return Inference(on_scan, in_template, warp, inverse)


def _own_template(learned: Learned, template: Template, latents: Floats, shifts: Array) -> Volume:
    own = resample(template.seen_as(BRAIN_VIEW, 2), learned.grid)
    reconstruct(learned.patches.encoder, latents, own.data, shifts)
    return Volume(blur(own.data, _PATCH_EDGES), own.grid)
