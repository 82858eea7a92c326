"""The scan that a finished labelling lies on."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from bids_fil.app.outputs.records import Sidecar
from bids_fil.errors import InputError
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_scan
from bids_fil.io.repair import repair_intensities
from bids_fil.io.source import Frame


class SourceScan(NamedTuple):
    path: Path
    frame: int | None
    sha256: str  # of the file, when it was labelled
    digest: str  # of its voxels

    @classmethod
    def of(cls, sidecar: Sidecar, bids_dir: Path) -> SourceScan:
        source = sidecar.recipe.inputs[0]
        return cls(bids_dir / source.path, source.frame, source.sha256, sidecar.scan_digests[0])

    def read(self) -> Volume:
        scan = read_scan(self.path if self.frame is None else Frame(self.path, self.frame))
        if scan.digest != self.digest:
            raise InputError(
                f"{scan.name}: has changed since it was labelled. Run the participant level again."
            )
        return repair_intensities(scan).volume
