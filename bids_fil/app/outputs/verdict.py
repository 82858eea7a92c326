"""What the raters, taken together, say of one labelling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_fil.app.inputs.ratings import FAIL, PASS, STALE, UNRATED, UNSURE

LEVELS = {
    PASS: "Fit for use, but for any failed regions",
    UNSURE: "The rater could not decide. It is used, but for any failed regions",
    FAIL: "Left out of means, plots and rates of change",
    STALE: "The label map has changed since it was rated. It is used, as an unrated one is",
    UNRATED: "Nobody has rated it. It is used",
}


@dataclass(frozen=True)
class Verdict:
    rating: str = UNRATED  # one of LEVELS
    reason: str = ""
    regions: tuple[str, ...] = ()  # the regions and lobes that raters named, of any atlas
    failed_regions: frozenset[int] = frozenset()  # what those names mean in the labelling's atlas

    @property
    def excluded(self) -> bool:
        return self.rating == FAIL

    def without_failed_regions(self, by_region: Mapping[int, float]) -> dict[int, float]:
        return {index: value for index, value in by_region.items() if index not in self.failed_regions}

    def usable(self, by_region: Mapping[int, float]) -> dict[int, float]:
        """Return the values that count in means, plots and rates of change."""
        return {} if self.excluded else self.without_failed_regions(by_region)

    @property
    def cells(self) -> list[str]:
        """Those under ``tables.RATING``."""
        return [self.rating, self.reason, " ".join(map(str, sorted(self.failed_regions)))]


NO_VERDICT = Verdict()


def joint_rating(runs: Sequence[Verdict]) -> str:
    """Return the rating of a mean over runs, which leaves out those that failed."""
    return max((run.rating for run in runs if not run.excluded), key=list(LEVELS).index, default=FAIL)
