"""The scans that a model is trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Array, Volume
from bids_fil.io.read import LesionMask, read_label_parts, read_scan
from bids_fil.io.scan import Scan
from bids_fil.io.source import ImageSource
from bids_fil.model.lookup import LookupTable
from bids_fil.pipeline.masks import read_masked


@dataclass(frozen=True, eq=False)
class Example:
    name: str
    person: str  # scans of one person stay together when some are held out
    scans: tuple[ImageSource, ...]  # classified jointly
    labels: ImageSource | tuple[ImageSource, ...] | None  # on the grid of the first scan, whole or in parts
    stored_fit: Path | None = None  # may hold `HeadMeasures.stored_fit` of these scans
    lesion_masks: tuple[LesionMask, ...] = ()

    def read_scans(self) -> list[Scan]:
        return read_masked(self.scans, self.lesion_masks)

    def read_label_map(self, like: Scan) -> Scan:
        assert self.labels is not None
        return read_label_parts(self.labels if isinstance(self.labels, tuple) else [self.labels], like)

    def read_labels(self, lookup: LookupTable) -> Volume:
        """Return the label map in label ids: a scored region's place in the table, from 1, and else 0."""
        label_map = self.read_label_map(read_scan(self.scans[0]))
        lookup.check_values(label_map.volume.data, label_map.name)
        label_ids = to_label_ids(label_map.volume.data, lookup)
        if not label_ids.any():
            raise InputError(
                f"{label_map.name}: holds none of the lookup table's regions. Label it, or remove it."
            )
        return Volume(label_ids, label_map.grid)


def to_label_ids(values: Array, lookup: LookupTable) -> Array:
    indices = np.array([0, *(region.index for region in lookup.scored)])
    order = np.argsort(indices).astype(np.uint16)
    found = order[np.searchsorted(indices[order], values).clip(max=len(indices) - 1)]
    return np.where(indices[found] == values, found, np.uint16(0))


def split_by_person(
    examples: Sequence[Example], members: Sequence[int], folds: int
) -> list[tuple[list[int], list[int]]]:
    """Deal the labelled people out to at most ``folds`` folds.

    Returns for each the members to train on, and the labelled ones that are held out.
    """
    labelled = [n for n in members if examples[n].labels is not None]
    people = list(dict.fromkeys(examples[n].person for n in labelled))
    return [
        (
            [n for n in members if examples[n].person not in people[k::folds]],
            [n for n in labelled if examples[n].person in people[k::folds]],
        )
        for k in range(min(folds, len(people)))
    ]
