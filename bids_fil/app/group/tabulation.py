"""All tables of one atlas. Subjects come one at a time, and their rows go straight to disk."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_fil.app.group.accuracy import Accuracy
from bids_fil.app.group.change import Change
from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.measures import MeasureTables
from bids_fil.app.group.problems import Problems, link_to
from bids_fil.app.group.quality import Quality
from bids_fil.app.group.replicability import Replicability
from bids_fil.app.group.splits import Splits
from bids_fil.app.group.volumes import Volumes
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.inputs.reference import Reference
from bids_fil.app.options import Options
from bids_fil.app.outputs.atlases import Atlas
from bids_fil.app.outputs.tables import MEAN_DICE, Column, Tables
from bids_fil.checks.quality import MEASURES
from bids_fil.errors import InputError
from bids_fil.measures.columns import group_tables
from bids_fil.report.charts import age_charts
from bids_fil.report.group import GroupResults

log = logging.getLogger(__name__)

# Written anew by each run, with an atlas's prefix.
TABLES = (
    *group_tables().values(),
    *("totals", "change", "course", "quality", "summary", "summary_by_group"),
    *("accuracy", "accuracy_summary", "replicability", "replicability_summary"),
)
_SUMMARY = {
    "analysis": Column("Accuracy, cross-validation or replicability"),
    "comparison": Column("What is compared"),
    "n": Column("The number of scans or pairs, without those that the model was trained on or that failed"),
    "group": MEAN_DICE["group"],
    "dice": Column("The mean over the regions of that group, and then over the scans or pairs"),
}


class Tabulation:
    def __init__(
        self,
        folder: Path,
        atlas: Atlas,
        reference: Reference | None,
        options: Options,
        covariates: Covariates,
        problems: Problems,
        subjects: Sequence[str],
    ) -> None:
        self.atlas, self._root, self._problems = atlas, options.output_dir, problems
        self.tables, self.splits = Tables(folder, atlas.prefix), Splits(options.group_by, covariates)
        self._volumes = Volumes(self.tables, atlas.card, covariates, self.splits)
        self._measures = MeasureTables(self.tables, atlas.card, covariates, self.splits)
        self._quality = Quality(problems)
        self._change = Change(self.tables, atlas.card, covariates, self.splits, problems, subjects)
        self._replicability = Replicability(self.tables, atlas.lookup, options, problems)
        self._accuracy = Accuracy(self.tables, reference, options, problems) if reference else None
        self._methods: Counter[str] = Counter()

    def add(self, subject: Subject) -> None:
        if self._accuracy:
            self._accuracy.add(subject)
        for one in subject.labellings:
            if space := one.sidecar.template_space:
                self._problems.add(
                    one.name, "resized", f"It lies in the space {space}, so no table has its volumes."
                )
        native = replace(
            subject, labellings=[one for one in subject.labellings if not one.sidecar.template_space]
        )
        for one in native.labellings:
            recipe = one.sidecar.recipe
            earlier = ", an earlier bundled model" * (recipe.model != self.atlas.claim.model)
            self._methods[
                f"version {recipe.software_version}{earlier} and --refinements {recipe.refinements}"
            ] += 1
            self._quality.add(one)
            about, scan = self._problems.link(subject.label, one.name), (subject.label, one.name.session)
            if not one.verdict.excluded:
                self.splits.add("quality", one.name.kind, scan, one.sidecar.quality, about=about)
            try:
                self._volumes.add(one, about)
                self._measures.add(one, about)
            except InputError as error:
                self._problems.add(one.name, "refused", str(error))
        self._change.add(native)
        self._replicability.add(native)

    def finish(self, subjects: int) -> GroupResults:
        self._quality.write(self.tables)
        if len(self._methods) > 1:
            log.warning(
                "The labellings were not made alike (%s), which can bias comparisons. "
                "Run the participant level on all subjects with one command.",
                "; ".join(f"{count} with {method}" for method, count in self._methods.most_common()),
            )
        rows, regions = self._quality.rows, self.atlas.lookup.regions
        return GroupResults(
            subjects=subjects,
            model_name=self.atlas.name,
            prefix=self.atlas.prefix,
            accuracy=list(self._accuracy.comparisons.values()) if self._accuracy else [],
            replicability=list(self._replicability.comparisons.values()),
            volumes=self._volumes.plots,
            cautions=self._volumes.cautions,
            age={kind: age_charts(scans) for kind, scans in self._volumes.by_age.items()},
            thickness={kind: age_charts(scans, "mm", 1) for kind, scans in self._measures.by_age.items()},
            change=self._change.charts,
            quality=[(link_to(self._root, row.name.subject, row.name), row.values) for row in rows],
            doubtful={
                str(row.name): [region.name for region in regions if region.index in row.doubtful_regions]
                for row in rows
                if row.doubtful_regions
            },
            measures={name: measure.description for name, measure in MEASURES.items()},
        )


def summarised(
    results: GroupResults, tables: Tables, splits: Splits, *, among: Sequence[Atlas]
) -> GroupResults:
    """Write the means of all that has a Dice, over the study and for each group."""
    table, atlas = tables.new("summary", _SUMMARY), f" of {results.model_name}" * (len(among) > 1)
    analyses = {
        "accuracy": results.accuracy,
        "cross-validation": results.cross_validation,
        "replicability": results.replicability,
    }
    for analysis, kinds in analyses.items():
        for kind in kinds:
            means = kind.means
            table.add([analysis, kind.title, kind.counted, *mean] for mean in means.items())
            dice = ", ".join(f"{group} {mean:.3f}" for group, mean in means.items())
            outcome = (
                f"Dice {dice} (n = {kind.counted})"
                if kind.counted
                else "only training scans or excluded ones, so no mean"
            )
            log.info("%s%s, %s: %s.", analysis.capitalize(), atlas, kind.title, outcome)
            for score in kind.scores:
                if score.counts and score.scan:
                    splits.add(analysis, kind.title, score.scan, score.dice, about=score.about)
    return replace(results, groups=splits.write(tables))
