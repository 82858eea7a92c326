"""The table of quality measures, and the outliers within the group."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from bids_fil.app.group.problems import Problems
from bids_fil.app.names import Name
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import EDITED, LABELLING, RATING, Column, Tables, labelling_cells
from bids_fil.app.outputs.verdict import Verdict
from bids_fil.checks.quality import MEASURES, MOTION, SCORE
from bids_fil.image.grid import Array

OUTLIER_SCORE = 3.5  # the usual limit for a z-score made from the median and its absolute deviation
SMALLEST_GROUP = 5
MAD_TO_SD = 1.4826
# In a very uniform group, a difference that matters to nobody would be many deviations wide.
_LEAST_RELATIVE_SD = 0.01
_FIRST = [name for name in MEASURES if name not in (SCORE, MOTION)]  # later columns keep these in place


def robust_scores(values: Array, least_sd: float = 1e-3) -> Array:
    """Return each value's distance above the median, in standard deviations that outliers cannot inflate.

    NaN is passed over. Every score is NaN if there are too few values to tell.

    >>> robust_scores(np.array([8.0, 9, 10, 11, 100])).round(1).tolist()
    [-1.3, -0.7, 0.0, 0.7, 60.7]
    """
    if np.isfinite(values).sum() < SMALLEST_GROUP:
        return np.full(len(values), np.nan)
    median = np.nanmedian(values)
    deviation = MAD_TO_SD * np.nanmedian(np.abs(values - median))
    return (values - median) / max(deviation, _LEAST_RELATIVE_SD * abs(median), least_sd)


@dataclass(slots=True)
class Measured:
    name: Name
    values: dict[str, float]
    stripped: bool
    warnings: int
    doubtful_regions: tuple[int, ...]
    edited: bool
    verdict: Verdict
    outlying: list[str] = field(default_factory=list)


class Quality:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self.rows: list[Measured] = []

    def add(self, labelling: Finished) -> None:
        sidecar = labelling.sidecar
        values = {
            name: math.nan if (value := sidecar.quality.get(name)) is None else value for name in MEASURES
        }
        self.rows.append(
            Measured(
                labelling.name,
                values,
                sidecar.skull_stripped,
                len(sidecar.warnings),
                sidecar.doubtful_regions,
                sidecar.edited,
                labelling.verdict,
            )
        )
        for warning in sidecar.warnings:
            self._problems.add(labelling.name, "warning", warning)

    def write(self, tables: Tables) -> None:
        """Find the outliers of each contrast set, and write the table."""
        by_contrasts = defaultdict(list)
        for row in self.rows:
            by_contrasts[row.name.kind].append(row)
        for rows in by_contrasts.values():
            self._find_outliers(rows)
        columns = {
            **LABELLING,
            **{name: Column(MEASURES[name].description) for name in _FIRST},
            "skull_stripped": Column("Whether the scan came without its skull"),
            "warnings": Column("The number of warnings, which problems.tsv lists"),
            "outlier": Column(
                "Whether a measure is far worse than in the other labellings of these contrasts"
            ),
            "outlying_measures": Column("Those measures"),
            SCORE: Column(MEASURES[SCORE].description),
            "doubtful_regions": Column("Indices of the regions that look unlike those of healthy brains"),
            **EDITED,
            **RATING,
            MOTION: Column(MEASURES[MOTION].description),
        }
        table = tables.new("quality", columns)
        for row in self.rows:
            flags = [row.stripped, row.warnings, bool(row.outlying), " ".join(row.outlying)]
            measures = [row.values[name] for name in _FIRST]
            doubts = [row.values[SCORE], " ".join(map(str, row.doubtful_regions))]
            trailing = [row.edited, *row.verdict.cells, row.values[MOTION]]
            table.add([[*labelling_cells(row.name), *measures, *flags, *doubts, *trailing]])

    def _find_outliers(self, rows: list[Measured]) -> None:
        reasons = defaultdict(list)
        for name, measure in MEASURES.items():
            values = np.array([row.values[name] for row in rows])
            badness = robust_scores(-values if measure.higher_is_better else values, measure.least_sd)
            if outliers := np.flatnonzero(badness > OUTLIER_SCORE).tolist():
                median = np.nanmedian(values)
                for number in outliers:
                    rows[number].outlying.append(name)
                    reasons[rows[number].name].append(f"{name} is {values[number]:.3g} (median {median:.3g})")
        for labelling, parts in reasons.items():
            self._problems.add(labelling, "outlier", "; ".join(parts))
