"""Label maps that a user has corrected in place: telling them from ours, and counting them."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

import numpy as np

from bids_fil.app.names import Files
from bids_fil.app.outputs.catalogue import Scope, files_of
from bids_fil.app.outputs.records import Finished, LabelMapId, Origin, Sidecar, read_if_whole
from bids_fil.app.outputs.regions import read_regions, regions_text
from bids_fil.app.outputs.source import SourceScan
from bids_fil.atomic import write_atomic
from bids_fil.errors import InputError
from bids_fil.image.grid import Array, Volume
from bids_fil.io.files import checksum, is_dangling, is_listed
from bids_fil.io.read import read_label_map, read_scan
from bids_fil.io.scan import Scan, voxel_digest
from bids_fil.labelling.result import COUNTED, Labelling, RegionValues
from bids_fil.measures.columns import after_edit, count_voxels, counted_volumes
from bids_fil.measures.cortex.anatomy import label_ids_of
from bids_fil.measures.cortex.find import as_edited
from bids_fil.model.lookup import LookupTable
from bids_fil.pipeline.measure import with_map_measured
from bids_fil.report.figure import draw

log = logging.getLogger(__name__)


class MapState(Enum):
    ABSENT = "there is none, or only a link to content that was dropped"
    OURS = "bids-fil wrote it, and it is unchanged"
    EDITED = "it was changed from one that bids-fil wrote"
    UNKNOWN = "no record says who wrote it"
    UNUSABLE = "it may hold corrections, but cannot be counted"


@dataclass(frozen=True)
class LabelMap:
    state: MapState
    sha256: str | None = None
    counted: bool = False  # the sidecar, the table and the figure are of these voxels
    origin: Origin | None = None
    fault: str = ""  # why it is unusable
    edit: str = ""  # the digest of its voxels, if it is EDITED

    @property
    def replaceable(self) -> bool:
        return self.state in (MapState.ABSENT, MapState.OURS)


def examine_map(files: Files, sidecar: Sidecar | None, lookup: LookupTable, fresh: str = "") -> LabelMap:
    """Say whose the label map is. ``fresh`` is the digest of one that has just been made from its scan."""
    edited, counted = bool(sidecar and sidecar.edited), sidecar and sidecar.label_map
    if not is_listed(files.labels) or (is_dangling(files.labels) and sidecar and not edited):
        return LabelMap(MapState.ABSENT)
    origin = origin_of(files, sidecar)
    try:
        sha256 = checksum(files.labels)  # first, so that a map which is saved meanwhile will not match it
        if counted and sha256 == counted.sha256:
            digest = counted.digest
        else:
            labels = read_label_map(files.labels, like=_tissue_map(files) if origin else None)
            lookup.check_values(labels.volume.data, labels.name)
            digest = labels.digest
    except InputError as error:
        return LabelMap(MapState.UNUSABLE, fault=str(error))
    if sidecar and not counted and not edited:  # of release 0.3.0, where the table is the only record
        try:
            table = read_regions(files.volumes, lookup)
        except InputError:
            origin = None
        else:
            if _has_counts(labels.volume, table):
                return LabelMap(MapState.OURS, sha256, True, origin)
    is_counted = bool(counted and counted.digest == digest)
    if digest == (origin.digest if origin else fresh) or (is_counted and not edited):
        return LabelMap(MapState.OURS, sha256, is_counted and not edited, origin)
    if not origin:
        return LabelMap(MapState.UNKNOWN, sha256, is_counted)
    return LabelMap(MapState.EDITED, sha256, is_counted, origin, edit=digest)


def origin_of(files: Files, sidecar: Sidecar | None) -> Origin | None:
    """Folders of releases before 0.5.0 have only the sidecar to say it."""
    origin = read_if_whole(files.origin, Origin)
    if sidecar and (not origin or (not sidecar.edited and origin.recipe != sidecar.recipe)):
        known = sidecar.label_map and not sidecar.edited and sidecar.label_map.digest
        return Origin(recipe=sidecar.recipe, digest=known or None)
    return origin


def keep_origin(files: Files, origin: Origin) -> None:
    if read_if_whole(files.origin, Origin) != origin:
        write_atomic(files.origin, origin.to_json())


def identify_map(sha256: str, label_map: Volume, lookup: LookupTable) -> LabelMapId:
    return LabelMapId(
        sha256=sha256, digest=digest_of(label_map.data), regions="".join(_marks(label_map, lookup))
    )


def digest_of(label_map: Array) -> str:
    return voxel_digest(label_map.astype(np.int32, copy=False))


def with_map(labelling: Labelling, path: Path) -> Labelling:
    """Return the labelling with the label map of a file in the place of its own, and measured again."""
    regions, labels = labelling.parcellation, read_label_map(path, like=labelling.scan).volume
    regions.lookup.check_values(labels.data, path.name)
    differs = labels.data != regions.label_map
    touched = {*np.unique(labels.data[differs]).tolist(), *np.unique(regions.label_map[differs]).tolist()}
    columns = after_edit(regions.columns, counted_volumes(labels, regions.lookup), touched - {0})
    head, ours = labelling.head, Volume(regions.label_map, labelling.scan.grid)
    head = replace(head, cortex=head.cortex and as_edited(head.cortex, ours, labels.data, regions.lookup))
    return with_map_measured(labelling.scan, head, replace(regions, label_map=labels.data, columns=columns))


def recount(finished: Finished, lookup: LookupTable, bids_dir: Path) -> Finished:
    """If the label map has changed since its table and figure were made, make them again from it.

    This needs no labelling. It can be repeated, so it may be killed, or run twice at once.
    """
    files, sidecar = finished.files, finished.sidecar
    found = examine_map(files, sidecar, lookup)
    if found.state is MapState.UNUSABLE:
        raise InputError(found.fault)
    before = read_regions(files.volumes, lookup)
    if found.counted or not found.sha256 or not found.origin:
        return finished
    tissue_map = read_scan(files.tissue_map)
    labels = read_label_map(files.labels, like=tissue_map).volume
    lookup.check_values(labels.data, files.labels.name)
    identity, counted = identify_map(found.sha256, labels, lookup), counted_volumes(labels, lookup)
    touched = _moved(sidecar.label_map, identity, lookup) | {
        i for i in counted if abs(counted[i] - before[COUNTED][i]) > labels.grid.voxel_volume / 2
    }
    figure = draw(_scan_or(tissue_map, sidecar, bids_dir), lookup, labels.data, tissue_map.volume.data)
    keep_origin(files, found.origin)
    # Marked first: once the table is recounted, a folder of an old release has no other trace of the edit.
    sidecar = sidecar.model_copy(update={"edited": True, "thickness": sidecar.thickness and "outdated"})
    write_atomic(files.sidecar, sidecar.to_json())
    for path, file in files_of(files, Scope.ATLAS).items():
        if file.output.follows_map and path not in (files.figure, files.volumes):
            path.unlink(missing_ok=True)  # the level that can make it does so when it next runs
    write_atomic(files.figure, figure)
    write_atomic(files.volumes, regions_text(after_edit(before, counted, touched), lookup))
    sidecar = sidecar.model_copy(update={"label_map": identity})
    write_atomic(files.sidecar, sidecar.to_json())
    log.info("%s: edited, so its volumes and its figure now follow it.", files.labels.name)
    return Finished(files, sidecar)


def _marks(label_map: Volume, lookup: LookupTable) -> list[str]:
    """Return four characters for each region, which change if it moves."""
    voxels = np.flatnonzero(label_map.data != 0)
    label_ids = label_ids_of(lookup, label_map.data.ravel()[voxels])
    totals = np.bincount(label_ids, voxels, len(lookup.indices) + 1)
    return [f"{int(total) % 65521:04x}" for total in totals[1:]]


def _moved(before: LabelMapId | None, after: LabelMapId, lookup: LookupTable) -> set[int]:
    if not (before and before.regions and after.regions):
        return set()
    parts = ((index, slice(4 * n, 4 * n + 4)) for n, index in enumerate(lookup.indices))
    return {index for index, part in parts if before.regions[part] != after.regions[part]}


def _has_counts(labels: Volume, table: RegionValues) -> bool:
    voxels = {index: round(volume / labels.grid.voxel_volume) for index, volume in table[COUNTED].items()}
    return {index: count for index, count in voxels.items() if count} == count_voxels(labels)


def _tissue_map(files: Files) -> Scan | None:
    with suppress(InputError):
        return read_scan(files.tissue_map)
    return None


def _scan_or(stand_in: Scan, sidecar: Sidecar, bids_dir: Path) -> Volume:
    """A scan that has gone or changed is no reason to leave the figure as it was."""
    try:
        return SourceScan.of(sidecar, bids_dir).read()
    except InputError:
        return stand_in.volume
