"""The pictures for review, where the participant level has left none: after an edit, or in an old folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from bids_fil.app.names import Files
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.source import SourceScan
from bids_fil.atomic import write_atomic
from bids_fil.io.files import exists
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.model.lookup import LookupTable
from bids_fil.report.picture import draw_picture, drawn_from


def map_digest(labelling: Finished) -> str:
    """Return the digest of the label map's voxels. Release 0.3.0 did not record it."""
    known = labelling.sidecar.label_map
    return known.digest if known else read_label_map(labelling.files.labels).digest


def has_picture(files: Files, digest: str) -> bool:
    return exists(files.picture) and drawn_from(files.picture.read_bytes()) == digest


@dataclass(frozen=True, slots=True)
class MissingPicture:
    """All that drawing it needs. Thousands may be waiting, so this holds no table."""

    files: Files
    lookup: LookupTable
    scan: SourceScan
    stripped: bool

    @classmethod
    def of(cls, labelling: Finished, lookup: LookupTable, bids_dir: Path) -> MissingPicture:
        sidecar = labelling.sidecar
        return cls(labelling.files, lookup, SourceScan.of(sidecar, bids_dir), sidecar.skull_stripped)

    def draw(self) -> None:
        """Raise `InputError` without the scan: outlines over anything else cannot be judged."""
        scan, tissue_map = self.scan.read(), read_scan(self.files.tissue_map)
        labels = read_label_map(self.files.labels, like=tissue_map)
        maps = labels.volume.data, tissue_map.volume.data
        picture = draw_picture(scan, self.lookup, *maps, stripped=self.stripped, digest=labels.digest)
        write_atomic(self.files.picture, picture)
