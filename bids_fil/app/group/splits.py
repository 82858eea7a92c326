"""The summaries for each group of ``--group-by``."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.inputs.study_tables import column_key
from bids_fil.app.outputs.tables import Column, Columns, Tables, unused_name
from bids_fil.io.text import MISSING
from bids_fil.report.group import Split
from bids_fil.report.plots import Spread
from bids_fil.report.points import Link

_SUMMARY: Columns = {
    "analysis": Column("Accuracy, cross-validation, replicability, quality, totals or volumes"),
    "comparison": Column("What is compared, or the kind of labelling"),
    "measure": Column("A group of regions whose mean Dice this is, a quality measure, or a volume in mm^3"),
    "n": Column("The number of scans or pairs that have a value"),
    "mean": Column("Their mean"),
    "sd": Column("Their standard deviation"),
}
Levels = tuple[str, ...]


class Splits:
    """Several columns are crossed. A scan without a value is in the group n/a."""

    def __init__(self, columns: Sequence[str], covariates: Covariates) -> None:
        self._columns, self._covariates = (
            list({column_key(name): name for name in columns}.values()),
            covariates,
        )
        self._spreads: dict[tuple[str, str], dict[str, dict[Levels, Spread]]] = defaultdict(dict)
        self._hidden: set[tuple[str, str]] = set()

    def group_of(self, subject: str, session: str | None) -> str:
        return ", ".join(self._levels(subject, session))

    def add(
        self,
        analysis: str,
        comparison: str,
        scan: tuple[str, str | None],
        values: Mapping[str, float | None],
        unplotted: Collection[str] = (),
        about: Link | None = None,
    ) -> None:
        """``scan`` is a subject and a session."""
        if not self._columns:
            return
        levels, measures = self._levels(*scan), self._spreads[analysis, comparison]
        self._hidden.update((analysis, measure) for measure in unplotted)
        for measure, value in values.items():
            if value is not None and math.isfinite(value):
                measures.setdefault(measure, defaultdict(Spread))[levels].add(value, about)

    def write(self, tables: Tables) -> list[Split]:
        """Return what the page shows of them."""
        if not self._columns:
            return []
        own = {unused_name(name, _SUMMARY): Column(f"The group's value of {name}") for name in self._columns}
        table, shown = tables.new("summary_by_group", own | _SUMMARY), []
        for (analysis, comparison), measures in self._spreads.items():
            table.add(
                [*levels, analysis, comparison, measure, spread.count, spread.mean, spread.sd]
                for measure, groups in measures.items()
                for levels, spread in sorted(groups.items())
            )
            plotted = {
                measure: {", ".join(levels): spread for levels, spread in sorted(groups.items())}
                for measure, groups in measures.items()
                if (analysis, measure) not in self._hidden
            }
            if plotted:
                shown.append(
                    Split(f"{analysis.capitalize()}, {comparison}", plotted, in_ml=analysis == "totals")
                )
        return shown

    def _levels(self, subject: str, session: str | None) -> Levels:
        cells = self._covariates.of(subject, session) if self._columns else {}
        return tuple(cells.get(column_key(column), MISSING) for column in self._columns)
