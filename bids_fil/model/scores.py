"""Mean scores over the groups of regions that a lookup table defines."""

import math
from collections.abc import Mapping

from bids_fil.model.lookup import OVERALL, LookupTable


def summarise(dice: Mapping[int, float], lookup: LookupTable) -> dict[str, float]:
    """Return the mean over the scored regions, as ``overall`` and for each group; NaN if there is none."""
    scores: dict[str, list[float]] = {OVERALL: []}
    for region in lookup.scored:
        score = [dice[region.index]] if region.index in dice else []
        scores[OVERALL] += score
        if region.group is not None:
            scores.setdefault(region.group, []).extend(score)
    return {name: sum(values) / len(values) if values else math.nan for name, values in scores.items()}
