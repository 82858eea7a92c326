"""Compare labellings of one person that lie on different grids."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.source import SourceScan
from bids_fil.image.agreement import dice_by_region, reslice_labels
from bids_fil.image.grid import Affine, Volume
from bids_fil.io.read import read_label_map
from bids_fil.register.rigid import align_rigid


def dice_after_alignment(
    labels: Volume, first: Finished, second: Finished, indices: Sequence[int], bids_dir: Path
) -> dict[int, float]:
    """Compare ``labels``, which lie on the grid of ``first``, with ``second`` where both have data.

    The scans are aligned, not the label maps: fitting those would flatter their overlap.
    """
    # The volumes of a PDT2 file share a grid, as do the labellings of T1w and of T1w+T2w.
    if first.sidecar.recipe.inputs[0].path == second.sidecar.recipe.inputs[0].path:
        motion = np.eye(4)
    else:
        motion = _motion(*(SourceScan.of(one.sidecar, bids_dir) for one in (first, second)))
    resliced = reslice_labels(read_label_map(second.files.labels).volume, labels.grid, motion)
    return dice_by_region(labels.data, resliced, indices)


@lru_cache(256)  # for a subject's further atlases and longitudinal labellings
def _motion(first: SourceScan, second: SourceScan) -> Affine:
    return align_rigid(first.read(), second.read())
