"""What is refused, because it shows no head."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bids_fil.errors import InputError
from bids_fil.io.scan import Scan
from bids_fil.labelling.fitted import FittedScans
from bids_fil.register.affine import Placement
from bids_fil.tissue.observation import Observation

_LEAST_INFORMATION = 0.08  # nats
_LEAST_VOXELS = 100_000
_REFUSED_MATCH = 0.25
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
