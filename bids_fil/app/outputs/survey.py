"""What the output folder holds of one set of scans. Looking changes nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from isal import igzip, isal_zlib

from bids_fil.app.names import Files, Name
from bids_fil.app.outputs.catalogue import Scope, files_of
from bids_fil.app.outputs.edits import LabelMap, MapState, examine_map
from bids_fil.app.outputs.records import Failure, HeadRecord, ModelId, Sidecar, read_if_whole
from bids_fil.app.outputs.regions import read_regions
from bids_fil.errors import InputError
from bids_fil.io.files import exists
from bids_fil.io.text import read_json
from bids_fil.model.aparcaseg import AnyAtlas
from bids_fil.model.lookup import LookupTable


@dataclass(frozen=True)
class OnDisk:
    """The labelling of one atlas."""

    files: Files
    sidecar: Sidecar | None  # None if it is absent or damaged
    label_map: LabelMap
    whole: frozenset[Path]  # those of its outputs that are there and undamaged

    @property
    def present(self) -> bool:
        return bool(self.sidecar) or self.label_map.state is not MapState.ABSENT


@dataclass(frozen=True)
class Survey:
    atlases: Mapping[AnyAtlas, OnDisk]
    head: HeadRecord | None
    whole: frozenset[Path]  # of the head's outputs
    failure: Failure | None

    @property
    def files(self) -> Files:
        """For the paths that name no atlas."""
        return next(iter(self.atlases.values())).files

    @property
    def sidecars(self) -> list[Sidecar]:
        return [one.sidecar for one in self.atlases.values() if one.sidecar]


def survey(
    root: Path, name: Name, models: Sequence[AnyAtlas], fresh: Mapping[AnyAtlas, str] | None = None
) -> Survey:
    """``fresh`` has the digests of maps that were just made, which may show an unknown one to be ours."""
    atlases = {}
    for model in models:
        files = ModelId.of(model).files(root, name)
        sidecar = read_if_whole(files.sidecar, Sidecar)
        sidecar = sidecar if sidecar and sidecar.name == name else None  # or else it was renamed
        label_map = examine_map(files, sidecar, model.lookup, (fresh or {}).get(model, ""))
        atlases[model] = OnDisk(files, sidecar, label_map, _whole(files, Scope.ATLAS, model.lookup))
    # Last, since another process writes the head before its atlas.
    head = read_if_whole(files.head_record, HeadRecord)
    return Survey(
        atlases, head, _whole(files, Scope.HEAD, model.lookup), read_if_whole(files.failure, Failure)
    )


def _whole(files: Files, scope: Scope, lookup: LookupTable) -> frozenset[Path]:
    return frozenset(path for path in files_of(files, scope) if exists(path) and _is_whole(path, lookup))


def _is_whole(path: Path, lookup: LookupTable) -> bool:
    """Whether a file reads to its end. One that a user has changed, such as a brain mask, still does."""
    try:
        match path.suffix:
            case ".gz":
                return bool(igzip.decompress(path.read_bytes()))
            case ".json":
                return bool(read_json(path))
            case ".tsv":
                return bool(read_regions(path, lookup))
            case ".svg":
                return path.read_bytes().rstrip().endswith(b"</svg>")
    except (InputError, EOFError, igzip.BadGzipFile, cast(type[Exception], isal_zlib.IsalError)):
        return False
    return True
