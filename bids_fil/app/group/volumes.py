"""The table of volumes."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import EDITED, LABELLING, Column, Columns, Table, labelling_cells
from bids_fil.labelling.result import TISSUES
from bids_fil.model.lookup import LookupTable
from bids_fil.report.plots import Plot, RegionSpreads, volume_plots

MM3 = "mm^3"
_LEADING: Columns = {
    **LABELLING,
    "intracranial": Column("Intracranial volume; n/a if the scan is skull-stripped or the skull is cut", MM3),
    **{f"tissue_{tissue}": Column(f"Volume of {tissue} within the field of view", MM3) for tissue in TISSUES},
    "cut_regions": Column("Indices of the regions that the field of view cuts, whose volumes are n/a"),
}


def whole_volumes(labelling: Finished) -> dict[int, float]:
    """Return cubic millimetres by index, of the regions that lie wholly in the field of view."""
    cut = set(labelling.sidecar.cut_regions)
    return {index: volume for index, volume in labelling.read_volumes().items() if index not in cut}


class Volumes:
    def __init__(self, folder: Path, lookup: LookupTable) -> None:
        self._lookup = lookup
        self._table = Table(folder / "volumes.tsv", _columns(lookup))
        self._spreads: dict[str, RegionSpreads] = defaultdict(RegionSpreads)

    def add(self, labelling: Finished) -> None:
        sidecar, volumes = labelling.sidecar, whole_volumes(labelling)
        row = [
            *labelling_cells(labelling.name),
            sidecar.intracranial_volume,
            *(sidecar.tissue_volumes.get(tissue) for tissue in TISSUES),
            " ".join(map(str, sorted(sidecar.cut_regions))),
            *(volumes.get(index) for index in self._lookup.indices),
            sidecar.edited,
        ]
        self._table.add([row])
        self._spreads["+".join(labelling.name.contrasts)].add(volumes)

    @property
    def plots(self) -> dict[str, list[Plot]]:
        return {
            contrasts: volume_plots(spreads, self._lookup) for contrasts, spreads in self._spreads.items()
        }


def _columns(lookup: LookupTable) -> Columns:
    columns = dict(_LEADING)
    taken = {name.lower() for name in columns}
    for region in lookup.regions:
        name = region.name
        while name.lower() in taken:  # read_table and many others ignore the case
            name += f" ({region.index})"
        taken.add(name.lower())
        columns[name] = Column(f"Volume of region {region.index}; n/a if the field of view cuts it", MM3)
    return columns | {"edited" + "_" * ("edited" in taken): EDITED["edited"]}
