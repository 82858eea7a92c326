"""The regions and lobes that a rater can name, and what such a name means in each atlas."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Mapping, Sequence

from bids_fil.model.lookup import LookupTable
from bids_fil.model.totals import Totals

Words = tuple[str, ...]


def parts_of(lookup: LookupTable) -> dict[str, Sequence[int]]:
    """Return the indices of each sum and of each region, by name."""
    return Totals(lookup).members | {region.name: [region.index] for region in lookup.regions}


class Parts:
    """``lookups`` are by atlas. A bare number is an index of the first."""

    def __init__(self, lookups: Mapping[str, LookupTable]) -> None:
        self._sums = {atlas: Totals(lookup).members for atlas, lookup in lookups.items()}
        self._named = {atlas: dict(parts_of(lookup)) for atlas, lookup in lookups.items()}
        for atlas, lookup in list(lookups.items())[:1]:
            self._named[atlas] = {str(index): [index] for index in lookup.indices} | self._named[atlas]
        self._names = {name for named in self._named.values() for name in named}
        self._by_words = {
            atlas: {_words(name): name for name in named} for atlas, named in self._named.items()
        }
        self._spelt = dict(ChainMap(*self._by_words.values()))

    def names_in(self, cell: str) -> list[str]:
        """Return a list's names as the atlases spell them. Raise a KeyError with one that none has."""
        return [name for part in cell.split(";") for name in self._split(part.strip())]

    def _split(self, text: str) -> list[str]:
        if text in self._names:
            return [text]
        if _words(text) in self._spelt:
            return [self._spelt[_words(text)]]
        pieces = text.split() if re.fullmatch(r"[0-9 ]+", text) else text.split(",")
        if text and not pieces[1:]:
            raise KeyError(text)
        return [name for piece in pieces if piece.strip() for name in self._split(piece.strip())]

    def indices(self, name: str, atlas: str) -> set[int]:
        """A region that the atlas lacks stands for the smallest sum around it that both atlases have."""
        if own := (name if name in self._named[atlas] else self._by_words[atlas].get(_words(name))):
            return set(self._named[atlas][own])
        other = next(other for other, named in self._named.items() if name in named)
        shared = {key: indices for key, indices in self._sums[other].items() if key in self._sums[atlas]}
        found: set[int] = set()
        for index in self._named[other][name]:
            if around := [key for key, indices in shared.items() if index in indices]:
                found.update(self._sums[atlas][min(around, key=lambda key: len(shared[key]))])
        return found


def _words(name: str) -> Words:
    """So "left frontal lobe" is frontal_lobe_left."""
    return tuple(sorted(re.findall(r"[^\W_]+", name.casefold())))
