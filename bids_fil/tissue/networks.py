"""The networks that classify tissue in its context. `tissue.context` runs them."""

from __future__ import annotations

from dataclasses import dataclass

from bids_fil.image.grid import Array
from bids_fil.network.network import Network


@dataclass(frozen=True, eq=False)
class TissueNetworks:
    fine: Network  # on the working grid
    coarse: Network | None = None  # on every second plane of it, so it sees twice as far; not in format 2

    def to_arrays(self) -> dict[str, Array]:
        return self.fine.to_arrays("network") | (self.coarse.to_arrays("coarse") if self.coarse else {})
