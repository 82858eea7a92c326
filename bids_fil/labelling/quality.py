"""Measures of a labelling's quality that need no reference, and what is refused or warned of by them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Array, Volume
from bids_fil.image.probabilities import CERTAIN, SparseLabels
from bids_fil.image.resample import blur_present, grid_points, sample
from bids_fil.io.scan import Scan
from bids_fil.register.affine import QUARTER_TURN, Placement
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN, T, view
from bids_fil.tissue.observation import Observation

if TYPE_CHECKING:
    from bids_fil.labelling.prepare import Head


class Measure(NamedTuple):
    description: str
    higher_is_better: bool


MEASURES = {
    "match": Measure(
        "correlation of the scan's detail with that of the warped template, in its contrast", True
    ),
    "contrast": Measure(
        "difference of grey and white matter, in standard deviations of their intensities", True
    ),
    "confidence": Measure("mean probability of the labelled voxels' labels", True),
    "coverage": Measure("share of the brain that is in the field of view", True),
    "distortion": Measure("standard deviation of the warp's log Jacobian over the brain", False),
}
WHOLE = 0.995  # coverage

_LEAST_INFORMATION = 0.08  # nats
_LEAST_VOXELS = 100_000
_REFUSED_MATCH = 0.25
_DOUBTFUL_MATCH = 0.35
_LOW_CONTRAST = 3.0  # standard deviations
_FAINT = (
    0.15  # of the brighter tissue; a smaller step is lost in bias and partial volumes, even without noise
)
_THICK = 3.5  # mm
_CUT = 0.03  # of a region
_NO_HEAD = "no head was found in it ({}). Check that it is an MRI scan of a brain, with true voxel sizes."


def check_placement(scan: Scan, placement: Placement) -> None:
    if not placement.information > _LEAST_INFORMATION:
        raise InputError(f"{scan.name}: " + _NO_HEAD.format("nothing in it is shaped like one"))


def check_observed(scans: Sequence[Scan], seen: Observation) -> None:
    for scan, values in zip(scans, seen.values.T, strict=True):
        if np.count_nonzero(~np.isnan(values)) < _LEAST_VOXELS:
            raise InputError(f"{scan.name}: " + _NO_HEAD.format("too little of it lies where a brain would"))


def check_match(head: Head) -> None:
    for scan, match in zip(head.scans, head.matches, strict=True):
        if not match > _REFUSED_MATCH:
            cause = f"its match with the template is {match:.2f}, where a brain's is above {_REFUSED_MATCH}"
            raise InputError(f"{scan.name}: " + _NO_HEAD.format(cause))


def matches(head: Head) -> list[float]:
    """For each scan, correlate its detail inside the brain with what the warped template predicts.

    The mixture and the bias field can fit any smooth object, but not the folds of a brain.
    """
    seen, fit = head.seen.every_second(), head.fit
    prior = sample(head.template.coarse, fit.warp.inverse()(seen.points))
    brain = (prior @ view(BRAIN))[:, 0] > 0.7
    predicted = prior[:, : T.CSF + 1] @ fit.mixture.means[[*range(T.CSF), T.VENTRICLE]]
    predicted /= prior[:, : T.CSF + 1].sum(axis=1, keepdims=True) + 1e-6
    out = []
    for pair in zip(fit.corrected(seen.values, seen.points).T, predicted.T, strict=True):
        used = brain & ~np.isnan(pair[0])
        volumes = (
            seen.to_volume(np.where(used, rows, np.nan).astype(np.float32), np.nan).data for rows in pair
        )
        a, b = (np.nan_to_num(v - blur_present(v, 3.0)).ravel().astype(np.float64) for v in volumes)
        out.append(float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12)))
    return out


def shown(head: Head) -> Volume:
    """Return 1 where a voxel of the first scan can be labelled, and 0 elsewhere, on the working grid."""
    inside = ~np.isnan(
        sample(Volume(np.zeros(head.scans[0].grid.shape, np.float32), head.scans[0].grid), head.seen.points)
    )
    return head.seen.to_volume(inside.astype(np.float32))


def measure(head: Head, warp: Warp, guess: SparseLabels, visible: Volume) -> dict[str, float]:
    """Return a value for each of `MEASURES`."""
    mixture, template = head.fit.mixture, head.template.coarse
    gap = mixture.means[T.CORTEX] - mixture.means[T.WHITE]
    spread = (mixture.variances[T.CORTEX] + mixture.variances[T.WHITE]) / 2
    brain = grid_points(template.grid, np.flatnonzero(template.data @ view(BRAIN) > 0.5))
    labelled = guess.probability[..., 0][guess.labels[..., 0] > 0]
    return {
        "match": min(head.matches),
        "contrast": float(np.sqrt((gap**2 / spread).sum())),
        "confidence": float(labelled.sum(dtype=np.int64) / CERTAIN / max(labelled.size, 1)),
        "coverage": float(np.nan_to_num(sample(visible, warp(brain))).mean()),
        "distortion": float(np.nanstd(np.log(sample(warp.jacobian(), brain)))),
    }


def cut_labels(labels: SparseLabels, warp: Warp, visible: Volume) -> Array:
    """Return the labels of which the model places a noticeable part where the scans have no data."""
    voxels = np.flatnonzero(labels.labels[..., 0])
    names = labels.labels.reshape(-1, labels.labels.shape[-1])[voxels, 0]
    inside = sample(visible, warp(grid_points(labels.grid, voxels))) > 0.5
    return np.flatnonzero(np.bincount(names, ~inside) > _CUT * np.bincount(names))


def warnings(head: Head, measures: dict[str, float], cut: int) -> list[str]:
    found = []
    if head.placement.turn > QUARTER_TURN:
        found.append(
            f"The head is turned by {head.placement.turn:.0f} degrees from the axes that the header states. "
            "If those are wrong, left and right may be swapped."
        )
    if measures["match"] < _DOUBTFUL_MATCH:
        found.append(f"The scan matches the template poorly ({measures['match']:.2f}). Look at its labels.")
    grey, white = np.abs(head.fit.mixture.means[[T.CORTEX, T.WHITE]])
    step = float((np.abs(grey - white) / np.maximum(grey, white)).max())
    if measures["contrast"] < _LOW_CONTRAST or step < _FAINT:
        found.append(
            f"There is too little grey-white contrast for good labels ({step:.0%}, or "
            f"{measures['contrast']:.1f} standard deviations). The cortex is the least reliable."
        )
    if (thinnest := min(scan.grid.spacing.max() for scan in head.scans)) > _THICK:
        found.append(
            f"The slices are {thinnest:.1f} mm thick, too coarse for the cortex and for small regions."
        )
    if cut:
        found.append(f"The field of view cuts {cut} of the regions. Their volumes are too small.")
    return found
