"""The tables of the regions' volumes, and of their sums."""

from __future__ import annotations

from collections import defaultdict

from bids_fil.app.group.splits import Splits
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import (
    EDITED,
    LABELLING,
    MM3,
    Column,
    Columns,
    Tables,
    labelling_cells,
    unused_name,
)
from bids_fil.labelling.result import TISSUES
from bids_fil.model.lookup import LookupTable
from bids_fil.model.totals import Totals
from bids_fil.report.charts import Aged
from bids_fil.report.plots import Plot, RegionSpreads, volume_plots

_INTRACRANIAL: Columns = {
    "intracranial": Column("Intracranial volume; n/a if the scan is skull-stripped or the skull is cut", MM3)
}
_LEADING: Columns = {
    **LABELLING,
    **_INTRACRANIAL,
    **{f"tissue_{tissue}": Column(f"Volume of {tissue} within the field of view", MM3) for tissue in TISSUES},
    "cut_regions": Column("Indices of the regions that the field of view cuts, whose volumes are n/a"),
}


class Volumes:
    def __init__(self, tables: Tables, lookup: LookupTable, covariates: Covariates, splits: Splits) -> None:
        self._lookup, self._totals, self._covariates, self._splits = (
            lookup,
            Totals(lookup),
            covariates,
            splits,
        )
        self._regions = tables.new("volumes", _region_columns(lookup))
        self._sums = tables.new("totals", _total_columns(self._totals))
        self._spreads: dict[str, RegionSpreads] = defaultdict(RegionSpreads)
        self.by_age: dict[str, list[Aged]] = defaultdict(list)  # by kind of labelling, as are the plots

    def add(self, labelling: Finished) -> None:
        name, sidecar, volumes = labelling.name, labelling.sidecar, labelling.whole_volumes()
        leading, sums = [*labelling_cells(name), sidecar.intracranial_volume], self._totals.of(volumes)
        row = [
            *leading,
            *(sidecar.tissue_volumes.get(tissue) for tissue in TISSUES),
            " ".join(map(str, sorted(sidecar.cut_regions))),
            *(volumes.get(index) for index in self._lookup.indices),
            sidecar.edited,
        ]
        self._regions.add([row])
        self._sums.add([[*leading, *map(sums.get, self._totals.members), sidecar.edited]])
        self._spreads[name.kind].add(volumes)

        scan, by_name = (
            (name.subject, name.session),
            {r.name: volumes.get(r.index) for r in self._lookup.regions},
        )
        sides = sums.keys() - self._totals.whole.keys()
        self._splits.add(
            "totals", name.kind, scan, {"intracranial": sidecar.intracranial_volume, **sums}, sides
        )
        self._splits.add("volumes", name.kind, scan, by_name, unplotted=by_name)
        if (age := self._covariates.age(*scan)) is not None:
            self.by_age[name.kind].append(Aged(age, self._totals.main(volumes), self._splits.group_of(*scan)))

    @property
    def plots(self) -> dict[str, list[Plot]]:
        return {kind: volume_plots(spreads, self._lookup) for kind, spreads in self._spreads.items()}


def _region_columns(lookup: LookupTable) -> Columns:
    columns = dict(_LEADING)
    for region in lookup.regions:
        about = Column(f"Volume of region {region.index}; n/a if the field of view cuts it", MM3)
        columns[unused_name(region.name, columns, f" ({region.index})")] = about
    return columns | {unused_name("edited", columns): EDITED["edited"]}


def _total_columns(totals: Totals) -> Columns:
    columns = LABELLING | _INTRACRANIAL
    for name, indices in totals.members.items():
        about = f"The sum of regions {' '.join(map(str, indices))}; n/a if the field of view cuts one"
        columns[unused_name(name, [*columns, *EDITED])] = Column(about, MM3)
    return columns | EDITED
