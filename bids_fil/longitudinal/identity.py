"""Whether scans show one person. The folds of a cortex are as personal as a fingerprint."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from bids_fil.image.grid import Floats, Volume
from bids_fil.image.resample import blur_present, grid_points, sample
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.tissue.classes import HAS_DATA, BrainClass, T
from bids_fil.tissue.template import Template

# The least likeness of one person's scans, at two thicknesses of slice in mm. Strangers have about 0.1.
_THICKNESSES, _LEAST_LIKENESS = (2.0, 5.0), (0.7, 0.35)
_DETAIL = 1.5  # voxels; what thick slices and errors of registration leave
_TREND = 3.0  # template voxels of 2 mm; a contrast or atrophy shifts whole areas
_FEWEST_POINTS = 3000


def folding_pattern(registered: RegisteredTissue, template: Template) -> Floats:
    """Return how the white matter departs from the template's, where people differ; NaN without data."""
    tissue, usual = registered.brain_view, template.coarse
    white = np.where(tissue.data[..., HAS_DATA], tissue.data[..., BrainClass.WHITE] / np.float32(255), np.nan)
    smoothed = Volume(blur_present(white, _DETAIL), tissue.grid)
    own = sample(smoothed, registered.warp(grid_points(usual.grid))).reshape(usual.grid.shape)
    excess = own - blur_present(usual.data[..., T.WHITE], _DETAIL / 2)
    folded = np.minimum(usual.data[..., T.WHITE], usual.data[..., T.CORTEX]) > 0.2
    return (excess - blur_present(excess, _TREND))[folded]


def likeness(first: Floats, second: Floats) -> float:
    """Return the correlation of two patterns; NaN if the scans have too little cortex in common."""
    both = ~np.isnan(first + second)
    return float(np.corrcoef(first[both], second[both])[0, 1]) if both.sum() >= _FEWEST_POINTS else np.nan


def strangers(thicknesses: Sequence[float], pattern: Callable[[int], Floats]) -> list[int]:
    """Return the scans outside the largest set that shows one person; all, if no set is the largest."""
    count = len(thicknesses)
    alike = np.zeros((count, count), bool)
    for a, b in itertools.combinations(range(count), 2):
        least = np.interp(max(thicknesses[a], thicknesses[b]), _THICKNESSES, _LEAST_LIKENESS)
        alike[a, b] = likeness(pattern(a), pattern(b)) > least
    people = connected_components(alike, directed=False)[1]
    sizes = np.bincount(people, minlength=1)
    owner = sizes.argmax() if np.count_nonzero(sizes == sizes.max()) == 1 else -1
    return np.flatnonzero(people != owner).tolist()
