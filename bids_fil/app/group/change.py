"""The tables of change over the sessions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, linear_regression

from bids_fil.app.group.formulas import covariate_columns
from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.problems import Problems
from bids_fil.app.group.splits import Splits
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.outputs.courses import TimePoint, courses_of, track_of
from bids_fil.app.outputs.tables import (
    EDITED,
    LABELLING,
    MM3,
    PARTICIPANT,
    RATING,
    REGION,
    Column,
    Tables,
    region_cells,
)
from bids_fil.model.lookup import LookupTable
from bids_fil.model.totals import Totals
from bids_fil.report.charts import Track

_SERIES = {**PARTICIPANT, "desc": LABELLING["desc"]}
_CHANGE = {
    "sessions": Column(
        "The number of sessions in which the region is wholly in view, and no rater failed it"
    ),
    "first_session": Column("The first of those whose place in time is known"),
    "last_session": Column("The last of them"),
    "first_volume": Column("The region's volume in the first session", MM3),
    "last_volume": Column("The region's volume in the last session", MM3),
    "change_mm3": Column("The last volume less the first; n/a with one session", MM3),
    "change_percent": Column("That change, relative to the mean of the two volumes", "%"),
    "years": Column("From the first session to the last, by acq_time or age; n/a if either has none", "year"),
    "mm3_per_year": Column("The slope of a line through the sessions that have a time", "mm^3/year"),
    "percent_per_year": Column("That slope, relative to the mean volume", "%/year"),
}
_POINT = {
    "session_id": Column("The session"),
    "years": Column(
        "Since the earliest of the person's sessions that has a time, by acq_time or age", "year"
    ),
    "age": Column("At the session: from its table, or counted on from the age at another session", "year"),
}
_VOLUME = {"volume_mm3": Column("The mean over the session's runs; n/a if the field of view cuts it", MM3)}
_ACQUISITION = {
    "variant": Column("The acq, ce, rec, echo and part entities that the compared scans share; or none"),
    "acquisition_change": Column("How the scans' sidecars differ from those of the first session; or none"),
}
_RATED = {
    "rating": RATING["rating"],
    "excluded": Column(
        "Whether raters failed the session or this region, so that it is in no rate of change"
    ),
}
_SHORTEST = 1 / 365.25  # years; a yearly rate from scans of one day would be absurd


class Change:
    def __init__(
        self,
        tables: Tables,
        lookup: LookupTable,
        covariates: Covariates,
        splits: Splits,
        problems: Problems,
        subjects: Sequence[str],
    ) -> None:
        self._lookup, self._totals = lookup, Totals(lookup)
        self._covariates, self._splits, self._problems = covariates, splits, problems
        self._changes = tables.new("change", _SERIES | REGION | _CHANGE | EDITED | _ACQUISITION)
        columns = _SERIES | _POINT | REGION | _VOLUME | EDITED | _ACQUISITION | _RATED
        self._others = {key: about for key, about in covariates.columns(subjects).items() if key != "age"}
        self._courses = tables.new("course", columns | covariate_columns(self._others, columns))
        self.tracks: dict[str, list[Track]] = defaultdict(list)  # by kind of labelling

    def add(self, subject: Subject) -> None:
        found = courses_of(subject.labellings, self._covariates)
        for problem in found.problems:
            self._problems.add(*problem)
        for course in found.courses:
            name, points, variant = course.name, course.points, course.variant or "none"
            who, edited = [f"sub-{name.subject}", name.desc], any(point.edited for point in points)
            last = [edited, variant, _acquisition_change(points)]
            self._changes.add(
                [*who, *region_cells(region), *change_cells(points, region.index), *last]
                for region in self._lookup.regions
            )
            for point in points:
                first = [*who, _id(point), point.years, point.age]
                last = [point.edited, variant, _acquisition_change([point]), point.rating]
                others = list(map(self._covariates.of(name.subject, point.session).get, self._others))
                volumes = point.volumes | point.excluded
                self._courses.add(
                    [
                        *first,
                        *region_cells(r),
                        volumes.get(r.index),
                        *last,
                        r.index in point.excluded,
                        *others,
                    ]
                    for r in self._lookup.regions
                )
            group = self._splits.group_of(name.subject, points[0].session)
            track = track_of(course, self._totals, group, self._problems.link(name.subject).target)
            if track.volumes[1:]:
                self.tracks[name.kind].append(track)


def change_cells(course: Sequence[TimePoint], index: int) -> list[object]:
    """Return a region's cells under ``_CHANGE``."""
    whole = [point for point in course if index in point.volumes]
    cells: dict[str, object] = {"sessions": len(whole)}
    if placed := [point for point in whole if point.placed]:
        first, last = placed[0], placed[-1]
        ends = first.volumes[index], last.volumes[index]
        cells |= {"first_session": _id(first), "last_session": _id(last)}
        cells |= {"first_volume": ends[0], "last_volume": ends[1]}
        if first is not last:
            cells |= {"change_mm3": ends[1] - ends[0], "change_percent": _percent(ends[1] - ends[0], ends)}
            if first.years is not None and last.years is not None:
                cells["years"] = last.years - first.years
    timed = {point.years: point.volumes[index] for point in whole if point.years is not None}
    if timed and max(timed) - min(timed) >= _SHORTEST:
        volumes = list(timed.values())
        slope = linear_regression(list(timed), volumes).slope
        cells |= {"mm3_per_year": slope, "percent_per_year": _percent(slope, volumes)}
    return [cells.get(column) for column in _CHANGE]


def _acquisition_change(points: Sequence[TimePoint]) -> str:
    """Never n/a, for which a model would drop the row."""
    return "; ".join(dict.fromkeys(one for point in points for one in point.acquisition_changes)) or "none"


def _percent(part: float, volumes: Sequence[float]) -> float | None:
    return 100 * part / fmean(volumes) if any(volumes) else None


def _id(point: TimePoint) -> str | None:
    return point.session and f"ses-{point.session}"
