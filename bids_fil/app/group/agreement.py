"""How well raters agree."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from bids_fil.app.inputs.ratings import RATINGS, Rating
from bids_fil.app.outputs.tables import Column, Tables
from bids_fil.report.group import RaterPair

_COLUMNS = {
    "first_rater": Column("A rater"),
    "second_rater": Column("Another"),
    "n": Column("The number of labellings whose present map both have rated"),
    "agreement": Column("The share of those with the same rating"),
    "kappa": Column("Cohen's kappa over pass, unsure and fail; n/a if both gave one rating throughout"),
}


class Agreement:
    def __init__(self) -> None:
        self._rated: dict[str, Mapping[str, Rating]] = {}
        self.raters: dict[str, str] = {}  # as first spelt, by the name in lower case

    def add(self, labelling: str, by_rater: Mapping[str, Rating]) -> None:
        self._rated[labelling] = by_rater
        self.raters = {key: row.rater for key, row in by_rater.items()} | self.raters

    def write(self, tables: Tables) -> list[RaterPair]:
        counts: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros((len(RATINGS),) * 2, int))
        for by_rater in self._rated.values():
            for a, b in itertools.combinations(sorted(by_rater), 2):
                counts[a, b][RATINGS.index(by_rater[a].rating), RATINGS.index(by_rater[b].rating)] += 1
        pairs = []
        for (a, b), table in sorted(counts.items()):
            n = int(table.sum())
            # kappa = (p_o - p_e) / (1 - p_e), where p_e is what the raters' own frequencies give by chance
            observed, chance = table.trace() / n, table.sum(axis=1) @ table.sum(axis=0) / n**2
            kappa = (observed - chance) / (1 - chance) if chance < 1 else math.nan
            pairs.append(RaterPair(self.raters[a], self.raters[b], n, observed, kappa))
        if pairs:
            tables.new("rater_agreement", _COLUMNS).add(pairs)
        return pairs
