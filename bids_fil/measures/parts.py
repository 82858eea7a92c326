"""All that is followed over time: the regions, their totals, the tissues and the cranium."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from bids_fil.labelling.result import AREA, GREY_MATTER, THICKNESS, TISSUES, VOLUME, RegionValues
from bids_fil.measures.cortex.totals import CorticalTotals
from bids_fil.model.lookup import LookupTable
from bids_fil.model.totals import Totals

MEASURED = (VOLUME, GREY_MATTER, THICKNESS, AREA)


class Part(NamedTuple):
    number: int | None  # a region's index
    name: str
    group: str | None


PartValues = dict[str, dict[Part, float]]  # by each of `MEASURED`; what is absent is n/a

_TISSUES = {tissue: Part(None, f"tissue_{tissue}", "head") for tissue in TISSUES}
_INTRACRANIAL = Part(None, "intracranial", "head")


class Parts:
    def __init__(self, lookup: LookupTable) -> None:
        self._totals, self._cortical = Totals(lookup), CorticalTotals(lookup)
        self._regions = {
            region.index: Part(region.index, region.name, region.group) for region in lookup.regions
        }
        self._sums = {name: Part(None, name, "total") for name in self._totals.members}
        head = [*_TISSUES.values(), _INTRACRANIAL]
        self.all = [*self._regions.values(), *self._sums.values(), *head]
        self.plotted = [*(self._sums[name] for name in self._totals.whole), *head]

    def values(
        self, columns: RegionValues, tissues: Mapping[str, float], intracranial: float | None
    ) -> PartValues:
        """Return the values of one labelling. A total needs all of its regions."""
        found, cortical = {}, self._cortical.of(columns)
        for column in MEASURED:
            by_index = columns.get(column, {})
            sums = cortical[column] if column in cortical else self._totals.of(by_index)
            found[column] = {part: by_index[i] for i, part in self._regions.items() if i in by_index}
            found[column] |= {self._sums[name]: value for name, value in sums.items()}
        found[VOLUME] |= {part: tissues[tissue] for tissue, part in _TISSUES.items() if tissue in tissues}
        if intracranial is not None:
            found[VOLUME][_INTRACRANIAL] = intracranial
        return found
