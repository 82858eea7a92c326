"""A derived labelling follows the edits of its sources. Where it cannot, it is removed."""

from __future__ import annotations

import logging
from dataclasses import replace

from bids_fil.app.names import Files
from bids_fil.app.outputs.catalogue import Scope, files_of
from bids_fil.app.outputs.edits import LabelMap, MapState, examine_map
from bids_fil.app.outputs.records import Finished, Sidecar, read_if_whole
from bids_fil.io.files import is_listed
from bids_fil.model.lookup_files import read_lookup
from bids_fil.model.settings import APARCASEG, MODELS

log = logging.getLogger(__name__)


def remove_if_outdated(finished: Finished) -> bool:
    """Return whether the labelling was removed. One that was itself edited stays."""
    files, base = finished.files, MODELS[0]
    if (files.atlas, files.base) != (APARCASEG, base):
        return False
    sources = [replace(files, atlas=name, base=None if name == base else base) for name in MODELS]
    maps = [_examine(source) for source in sources if is_listed(source.labels)]
    if any(
        one.state is MapState.UNUSABLE for one in maps
    ):  # nobody knows what it holds, and that is reported
        return False
    edits = tuple(one.edit for one in maps if one.edit)
    if edits == finished.sidecar.recipe.edited_maps or not _examine(files).replaceable:
        return False
    for path in files.sidecar, files.labels, files.origin, *files_of(files, Scope.ATLAS):
        path.unlink(missing_ok=True)
    log.warning(
        "%s: removed, because a label map that it is derived from was edited. "
        "Run the participant level with --atlas %s.",
        *(files.labels.name, files.atlas),
    )
    return True


def _examine(files: Files) -> LabelMap:
    lookup = read_lookup(files.root / f"atlas-{files.atlas}_dseg.tsv")
    return examine_map(files, read_if_whole(files.sidecar, Sidecar), lookup)
