"""A table for each of the regions' measures but volume, such as thickness and area."""

from __future__ import annotations

from collections import defaultdict

from bids_fil.app.group.splits import Splits
from bids_fil.app.group.volumes import CUT, HEAD, caution_on, cut_cell, head_cells
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import (
    EDITED,
    LABELLING,
    RATING,
    Column,
    Columns,
    Tables,
    labelling_cells,
    unused_name,
)
from bids_fil.labelling.result import AREA, GREY_MATTER, THICKNESS, VOLUME
from bids_fil.measures.columns import COLUMNS, group_tables
from bids_fil.measures.cortex.totals import CorticalTotals
from bids_fil.model.card import ModelCard
from bids_fil.report.charts import Aged
from bids_fil.report.points import Link

CORTICAL = GREY_MATTER, THICKNESS, AREA
_OVER = {THICKNESS: "The mean thickness, weighted by area,", AREA: "The summed area"}


def cortical_total_columns(totals: CorticalTotals, measure: str) -> Columns:
    return {
        name: Column(
            f"{_OVER[measure]} of the cortex among regions {' '.join(map(str, indices))}; n/a if one is",
            COLUMNS[measure].units,
        )
        for name, indices in totals.members.items()
    }


class MeasureTables:
    def __init__(self, tables: Tables, card: ModelCard, covariates: Covariates, splits: Splits) -> None:
        self._indices, self._totals = card.lookup.indices, CorticalTotals(card.lookup)
        self._covariates, self._splits = covariates, splits
        self._tables = {
            measure: tables.new(stem, self._columns(card, measure))
            for measure, stem in group_tables().items()
            if measure != VOLUME
        }
        self.by_age: dict[str, list[Aged]] = defaultdict(list)  # by kind of labelling

    def add(self, labelling: Finished, about: Link) -> None:
        name, sidecar = labelling.name, labelling.sidecar
        columns = {measure: labelling.whole(measure) for measure in (*CORTICAL, *self._tables)}
        totals = self._totals.of(columns)
        leading = [*labelling_cells(name), *map(head_cells(sidecar).get, HEAD), cut_cell(sidecar)]
        for measure, table in self._tables.items():
            values = list(map(columns[measure].get, self._indices))
            if measure in _OVER:
                values += map(totals[measure].get, self._totals.members)
            table.add([[*leading, *values, sidecar.edited, *labelling.verdict.cells]])
        means = self._totals.of({measure: labelling.usable(measure) for measure in CORTICAL})[THICKNESS]
        scan, main = (
            (name.subject, name.session),
            {key: means[key] for key in self._totals.whole if key in means},
        )
        if main and (age := self._covariates.age(*scan)) is not None:
            self.by_age[name.kind].append(Aged(age, main, self._splits.group_of(*scan), about))

    def _columns(self, card: ModelCard, measure: str) -> Columns:
        columns, own, trailing = LABELLING | HEAD | CUT, COLUMNS[measure], EDITED | RATING
        for region in card.lookup.regions:
            about = f"Region {region.index}. {own.description}; n/a if it has none, or could not be measured"
            name = unused_name(region.name, [*columns, *trailing], f" ({region.index})")
            columns[name] = Column(about + caution_on(card, region.index), own.units)
        totals = cortical_total_columns(self._totals, measure) if measure in _OVER else {}
        for name, column in totals.items():
            columns[unused_name(name, [*columns, *trailing])] = column
        return columns | trailing
