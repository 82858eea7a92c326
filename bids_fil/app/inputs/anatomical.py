"""A scan of the input dataset."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from bids_fil.app.names import Entities, acquisition_of
from bids_fil.io.source import Frame, ImageSource


@dataclass(frozen=True)
class Anatomical:
    """One scan: a file, or one volume of a PDT2 file."""

    root: Path
    relative: str
    entities: Entities
    contrast: str
    frame: int | None
    selected: bool  # the filter file accepts it
    lesion_masks: tuple[str, ...] = ()  # relative paths of those that fit it best; more than one is a fault
    neighbours: tuple[Anatomical, ...] = field(default=(), compare=False)  # the session's scans that have one

    @property
    def path(self) -> Path:
        return self.root / self.relative

    @property
    def source(self) -> ImageSource:
        return self.path if self.frame is None else Frame(self.path, self.frame)

    @property
    def uri(self) -> str:
        return f"bids:raw:{quote(os.fsencode(self.relative), safe='/+')}"

    @property
    def session(self) -> str | None:
        return dict(self.entities).get("ses")

    @property
    def acquisition(self) -> Entities:
        return acquisition_of(self.entities)
