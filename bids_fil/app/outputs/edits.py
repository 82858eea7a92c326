"""Label maps that a user has corrected in place: noticing them, and bringing their records up to date."""

from __future__ import annotations

import logging
from pathlib import Path

from bids_fil.app.names import Files
from bids_fil.app.outputs.records import Finished, LabelMapId, Sidecar, read_outcome
from bids_fil.app.outputs.regions import count_voxels, counted_volumes, read_regions, regions_text
from bids_fil.app.outputs.source import SourceScan
from bids_fil.atomic import write_atomic
from bids_fil.errors import InputError
from bids_fil.image.grid import Volume
from bids_fil.io.files import checksum, is_dangling, is_listed
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.io.scan import Scan
from bids_fil.labelling.result import RegionRow
from bids_fil.model.lookup import LookupTable
from bids_fil.report.figure import draw

log = logging.getLogger(__name__)


def holds_edit(files: Files) -> bool:
    """Whether the label map is, or for all that is known may be, another than bids-fil wrote."""
    if not is_listed(files.labels):
        return False
    try:
        sidecar = read_outcome(files.sidecar, Sidecar)
    except InputError:  # absent or damaged
        sidecar = None
    if is_dangling(files.labels):  # after `datalad drop`
        return bool(sidecar and sidecar.edited)
    try:
        return bool(sidecar and sidecar.edited) or _changed_map(files, sidecar) is not None
    except InputError:
        return True


def adopt_edit(finished: Finished, lookup: LookupTable, bids_dir: Path) -> Finished:
    """If the label map has changed since its table and figure were made, make them again from it."""
    files, sidecar = finished.files, finished.sidecar
    if is_dangling(files.labels) or (labels := _changed_map(files, sidecar)) is None:
        return finished
    lookup.check_values(labels.volume.data, labels.name)
    tissue_map = read_scan(files.tissue_map)
    labels = read_label_map(files.labels, like=tissue_map)
    before, rows = read_regions(files.volumes), {}
    for index, volume in counted_volumes(labels.volume, lookup).items():
        same = index in before and abs(before[index].counted - volume) < labels.grid.voxel_volume / 2
        rows[index] = before[index]._replace(volume=volume) if same else RegionRow(volume, volume)
    figure = draw(_scan_or(tissue_map, sidecar, bids_dir), lookup, labels.volume.data, tissue_map.volume.data)
    sidecar = sidecar.model_copy(update={"edited": True})
    # Marked first: once the table is recounted, a folder of an old release has no other trace of the edit.
    write_atomic(files.sidecar, sidecar.to_json())
    write_atomic(files.figure, figure)
    write_atomic(files.volumes, regions_text(rows, lookup))
    sidecar = sidecar.model_copy(
        update={"label_map": LabelMapId(sha256=checksum(files.labels), digest=labels.digest)}
    )
    write_atomic(files.sidecar, sidecar.to_json())
    log.info("%s: edited, so its volumes were counted and its figure was drawn again.", labels.name)
    return Finished(files, sidecar)


def _changed_map(files: Files, sidecar: Sidecar | None) -> Scan | None:
    """Return the label map if its voxels are not those on record."""
    known = sidecar.label_map if sidecar else None
    if known and checksum(files.labels) == known.sha256:
        return None
    labels = read_label_map(files.labels)
    if known:
        return None if labels.digest == known.digest else labels
    counted = {index: row.counted for index, row in read_regions(files.volumes).items()}
    voxels = {
        index: count
        for index, volume in counted.items()
        if (count := round(volume / labels.grid.voxel_volume))
    }
    return None if voxels == count_voxels(labels.volume) else labels


def _scan_or(stand_in: Scan, sidecar: Sidecar, bids_dir: Path) -> Volume:
    """A scan that has gone or changed is no reason to leave the figure as it was."""
    try:
        return SourceScan.of(sidecar, bids_dir).read()
    except InputError:
        return stand_in.volume
