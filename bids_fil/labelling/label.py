"""Label one set of scans. docs/method.md describes each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from bids_fil.image.grid import Grid
from bids_fil.io.scan import Scan
from bids_fil.labelling.decide import decide
from bids_fil.labelling.infer import correct, infer
from bids_fil.labelling.measure import measure
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import register_tissue
from bids_fil.labelling.result import Labelling
from bids_fil.model.model import Model
from bids_fil.progress import Progress, part_of, silent

_BASE_MEMORY = 2_000_000_000
_BYTES_PER_VOXEL = 20


def label_scans(
    scans: Sequence[Scan],
    model: Model,
    *,
    refinements: int,
    corrected: bool = False,
    progress: Progress = silent,
) -> Labelling:
    """Classify the scans jointly, and label the voxels of the first."""
    # The kernels take all threads. Idle BLAS threads would spin beside them, and change its sums' order.
    with threadpool_limits(1, "blas"):
        fitted = prepare(scans, model.template, progress=part_of(progress, 0, 0.25))
        progress("classifying in context", 0.3)
        registered = register_tissue(fitted, refine=refinements > 0)
        progress("encoding and decoding", 0.5)
        inference = infer(model.label_model, model.template, registered, refinements)
        probabilities = correct(model.label_model, registered, inference)
        decision = decide(scans[0].grid, probabilities)
        progress("measuring", 0.95)
        return measure(fitted, registered, inference, decision, model, corrected=corrected)


def memory_needed(grids: Sequence[Grid]) -> int:
    """Return an upper estimate of the bytes that labelling scans of these grids takes."""
    # The search for the head takes the whole field of view to 3 mm.
    voxels = [np.prod(g.shape, dtype=float) for grid in grids for g in (grid, grid.with_spacing(3.0))]
    return _BASE_MEMORY + int(_BYTES_PER_VOXEL * sum(voxels))
