"""Thickness and area of the lobes, the hemispheres, and whatever else a lookup table sums."""

from __future__ import annotations

from bids_fil.labelling.result import AREA, GREY_MATTER, THICKNESS, RegionValues
from bids_fil.model.lookup import LookupTable, Region
from bids_fil.model.totals import Totals

_NOT_CORTICAL = ("non-cortical", "subcortical")  # groups of a lookup table


def may_be_cortex(region: Region) -> bool:
    return (region.group or "").lower() not in _NOT_CORTICAL


class CorticalTotals:
    """A total is that of the cortex among its regions. It is unknown if any of them could not be measured."""

    def __init__(self, lookup: LookupTable) -> None:
        self._totals, possible = Totals(lookup), {r.index for r in lookup.regions if may_be_cortex(r)}
        self.members = {
            name: some for name, some in self._totals.members.items() if possible.issuperset(some)
        }
        self.whole = [name for name in self._totals.whole if name in self.members]

    def of(self, columns: RegionValues) -> dict[str, dict[str, float]]:
        """Return the summed `AREA`, and the mean `THICKNESS` over that area, by the totals' names."""
        # A region with grey matter and no area is known to be no cortex.
        area = dict.fromkeys(columns.get(GREY_MATTER, {}), 0.0) | dict(columns.get(AREA, {}))
        thickness = {index: 0.0 for index, a in area.items() if not a} | dict(columns.get(THICKNESS, {}))
        areas = {name: a for name, a in self._totals.of(area).items() if a and name in self.members}
        products = self._totals.of(
            {index: area[index] * mm for index, mm in thickness.items() if index in area}
        )
        return {
            AREA: areas,
            THICKNESS: {name: products[name] / a for name, a in areas.items() if name in products},
        }
