"""What is refused, because it shows no head."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.resample import grid_points, sample
from bids_fil.io.scan import Scan
from bids_fil.labelling.fitted import FittedScans
from bids_fil.register.affine import Placement
from bids_fil.tissue.classes import GREY, WHITE, view
from bids_fil.tissue.match import DOUBTFUL_MATCH
from bids_fil.tissue.observation import Observation

_LEAST_INFORMATION = 0.08  # nats
_LEAST_VOXELS = 100_000
_REFUSED_MATCH = 0.25
# The warp can find some match in other organs, but no grey and white matter to go with it.
_WEAK_CONTRAST = 2.0
_REFUSED_DISTORTION = 0.7  # robust standard deviation of the log Jacobian; about 0.3 in brains
_NO_HEAD = "no head was found in it ({}). Check that it is an MRI scan of a brain, with true voxel sizes."


def check_placement(scan: Scan, placement: Placement) -> None:
    if not placement.information > _LEAST_INFORMATION:
        raise InputError(f"{scan.name}: " + _NO_HEAD.format("nothing in it is shaped like one"))


def check_observed(scans: Sequence[Scan], observation: Observation) -> None:
    for scan, values in zip(scans, observation.values.T, strict=True):
        if np.count_nonzero(~np.isnan(values)) < _LEAST_VOXELS:
            raise InputError(f"{scan.name}: " + _NO_HEAD.format("too little of it lies where a brain would"))


def check_match(fitted: FittedScans) -> None:
    for scan, match in zip(fitted.scans, fitted.matches, strict=True):
        if not match > _REFUSED_MATCH:
            cause = f"its match with the template is {match:.2f}, where a brain's is above {_REFUSED_MATCH}"
            raise InputError(f"{scan.name}: " + _NO_HEAD.format(cause))
        if match < DOUBTFUL_MATCH and fitted.contrast < _WEAK_CONTRAST:
            cause = f"its match with the template is only {match:.2f}, and it shows no grey and white matter"
            raise InputError(f"{scan.name}: " + _NO_HEAD.format(cause))


def check_distortion(fitted: FittedScans) -> None:
    """The warp can squeeze the template into a phantom. A lesion distorts only a part of it."""
    template = fitted.template.coarse
    solid = grid_points(template.grid, np.flatnonzero(template.data @ view(GREY + WHITE) > 0.5))
    logs = np.log(sample(fitted.fit.warp.jacobian(), solid))
    if not 1.4826 * np.nanmedian(np.abs(logs - np.nanmedian(logs))) < _REFUSED_DISTORTION:
        cause = "the template fits it only when distorted beyond the shape of any brain"
        raise InputError(f"{fitted.scans[0].name}: " + _NO_HEAD.format(cause))
