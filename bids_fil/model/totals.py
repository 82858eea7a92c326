"""Summed volumes: which regions each holds, on the left, on the right and on both sides."""

from __future__ import annotations

from collections.abc import Mapping

from bids_fil.model.lookup import LookupTable

_ALL = "all_regions"


class Totals:
    """The sums that a lookup table's ``totals`` define; without any, its groups, or else all regions."""

    def __init__(self, lookup: LookupTable) -> None:
        defined = any(region.totals for region in lookup.regions)
        self.whole: dict[str, list[int]] = {}
        for region in lookup.regions:
            for name in region.totals if defined else [region.group or _ALL]:
                self.whole.setdefault(name, []).append(region.index)
        sides = lookup.sides
        taken = {name.lower() for name in self.whole}
        self.members: dict[str, list[int]] = {}
        for name, indices in self.whole.items():
            for side in "left", "right":
                part = [index for index in indices if sides.get(index) == side]
                if part and f"{name}_{side}".lower() not in taken:
                    self.members[f"{name}_{side}"] = part
            self.members[name] = indices

    def of(self, volumes: Mapping[int, float]) -> dict[str, float]:
        """Return the sums of which every part is known."""
        return {
            name: sum(volumes[index] for index in indices)
            for name, indices in self.members.items()
            if all(index in volumes for index in indices)
        }

    def main(self, volumes: Mapping[int, float]) -> dict[str, float]:
        """Return those over both sides."""
        return {name: volume for name, volume in self.of(volumes).items() if name in self.whole}
