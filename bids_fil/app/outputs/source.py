"""The scan that a finished labelling lies on."""

from __future__ import annotations

from pathlib import Path

from bids_fil.app.outputs.records import Sidecar
from bids_fil.errors import InputError
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_scan
from bids_fil.io.repair import repair_intensities
from bids_fil.io.source import Frame


def read_labelled_scan(sidecar: Sidecar, bids_dir: Path) -> Volume:
    source = sidecar.recipe.inputs[0]
    path = bids_dir / source.path
    scan = read_scan(path if source.frame is None else Frame(path, source.frame))
    if scan.digest != sidecar.scan_digests[0]:
        raise InputError(f"{scan.name}: has changed since it was labelled. Run the participant level again.")
    return repair_intensities(scan).volume
