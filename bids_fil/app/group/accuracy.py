"""Dice against reference label maps."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from bids_fil.app.group.align import dice_after_alignment
from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.problems import Problems, link_to
from bids_fil.app.inputs.reference import Reference, ReferenceMap
from bids_fil.app.options import Options
from bids_fil.app.outputs.atlases import Atlas
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import (
    DICE,
    EDITED,
    LABELLING,
    MEAN_DICE,
    RATING,
    REGION,
    Column,
    Tables,
    labelling_cells,
    region_cells,
)
from bids_fil.errors import InputError
from bids_fil.image.agreement import dice_by_region
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_label_map, read_label_parts
from bids_fil.model.scores import summarise
from bids_fil.report.group import EXCLUDED, Comparisons, Score

log = logging.getLogger(__name__)

_SCAN = {
    **LABELLING,
    "reference": Column("The file of the reference map"),
    "in_training_set": Column("Whether the model learned from this scan, which leaves it out of the means"),
    "resliced": Column("Whether the map lies on another contrast's grid, so the labelling was aligned to it"),
}


def other_regions(reference: Reference, atlas: Atlas) -> list[int]:
    """Return the indices of the reference's scored regions that the model lacks or names differently."""
    names = {region.index: region.name.lower() for region in atlas.lookup.regions}
    return [
        region.index for region in reference.lookup.scored if names.get(region.index) != region.name.lower()
    ]


def atlases_to_score(reference: Reference, atlases: Sequence[Atlas]) -> list[Atlas]:
    """Regions are compared by number, which means nothing if the protocols differ."""
    scored = {region.index for region in reference.lookup.scored}
    numbered = [atlas for atlas in atlases if scored & set(atlas.lookup.indices)]
    if not numbered:
        raise InputError(
            f"{reference.table}: has no region number in common with the model "
            f"{' or '.join(atlas.name for atlas in atlases)}. "
            "To train a model of this protocol, add --train NAME."
        )
    chosen = [atlas for atlas in numbered if len(other_regions(reference, atlas)) < len(scored)] or numbered
    for atlas in chosen:
        if other := other_regions(reference, atlas):
            log.warning(
                "%s: the model lacks %d of these %d regions or names them differently, such as number %d. "
                "Regions are compared by number with those of %s.",
                *(reference.table, len(other), len(scored), other[0], atlas.name),
            )
    return chosen


class Accuracy:
    def __init__(self, tables: Tables, reference: Reference, options: Options, problems: Problems) -> None:
        self._reference, self._options, self._problems = reference, options, problems
        self._regions = tables.new("accuracy", _SCAN | REGION | DICE | EDITED | RATING)
        self._means = tables.new("accuracy_summary", _SCAN | MEAN_DICE | EDITED | RATING)
        self.comparisons: dict[str, Comparisons] = {}

    def add(self, subject: Subject) -> None:
        for manual in self._reference.maps(subject.label, self._options.sessions_of(subject.label)):
            try:
                scan = manual.scan_among(subject.scans)
                if labellings := [one for one in subject.labellings if one.name.entities == scan]:
                    self._score(manual, labellings)
                else:
                    reason = f"{manual.name}: this reference map has no labelling, so it is in no mean."
                    self._problems.add(subject.label, "missing", reason)
            except InputError as error:
                self._problems.add(subject.label, "refused", str(error))

    def _score(self, manual: ReferenceMap, labellings: list[Finished]) -> None:
        """Score labellings with the same entities. The map must lie on the grid of at least one."""
        lookup = self._reference.lookup
        indices = [region.index for region in lookup.scored]
        on_grid: tuple[Finished, Volume] | None = None
        elsewhere: list[tuple[Finished, InputError]] = []
        for labelling in labellings:
            labels = read_label_map(labelling.files.labels)
            try:
                read = read_label_parts(manual.paths, like=labels)
            except InputError as error:
                elsewhere.append((labelling, error))
                continue
            truth = read.volume
            lookup.check_values(truth.data, manual.name)
            for warning in read.warnings:
                self._problems.add(labelling.name, "warning", warning)
            dice = dice_by_region(truth.data, labels.volume.data, indices)
            self._record(manual, labelling, dice, labelling.sidecar.in_training_set, resliced=False)
            on_grid = on_grid or (labelling, truth)
        if on_grid is None:
            raise elsewhere[0][1]
        anchor, truth = on_grid
        for labelling, _ in elsewhere:
            dice = dice_after_alignment(truth, anchor, labelling, indices, self._options.bids_dir)
            # The model has seen this very map if it was trained on the scan under it.
            trained = anchor.sidecar.in_training_set or labelling.sidecar.in_training_set
            self._record(manual, labelling, dice, trained, resliced=True)

    def _record(
        self,
        manual: ReferenceMap,
        labelling: Finished,
        dice: dict[int, float],
        trained: bool,
        *,
        resliced: bool,
    ) -> None:
        name, lookup = labelling.name, self._reference.lookup
        scan = [*labelling_cells(name), manual.name, trained, resliced]
        means, trailing = summarise(dice, lookup), [labelling.sidecar.edited, *labelling.verdict.cells]
        self._regions.add(
            [*scan, *region_cells(region), dice[region.index], *trailing]
            for region in lookup.scored
            if region.index in dice
        )
        self._means.add([*scan, *mean, *trailing] for mean in means.items())
        remark = "training scan: left out of the mean" if trained else "aligned to the reference" * resliced
        usable = labelling.verdict.usable(dice)
        score = Score(
            link_to(self._options.output_dir, name.subject, name),
            summarise(usable, lookup) if usable else means,
            remark if usable == dice else EXCLUDED[bool(usable)],
            not trained and (bool(usable) or not dice),
            (name.subject, name.session),
        )
        title = name.kind
        self.comparisons.setdefault(title, Comparisons(title, lookup)).add(score, usable)
