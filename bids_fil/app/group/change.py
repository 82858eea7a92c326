"""The tables of change over the sessions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, linear_regression

from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.problems import Problems
from bids_fil.app.group.splits import Splits
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.outputs.courses import TimePoint, course_of, series_among, track_of
from bids_fil.app.outputs.tables import (
    EDITED,
    LABELLING,
    MM3,
    PARTICIPANT,
    REGION,
    Column,
    Tables,
    region_cells,
)
from bids_fil.errors import InputError
from bids_fil.model.lookup import LookupTable
from bids_fil.model.totals import Totals
from bids_fil.report.charts import Track

_SERIES = {**PARTICIPANT, "desc": LABELLING["desc"]}
_CHANGE = {
    "sessions": Column("The number of sessions in which the whole region is in the field of view"),
    "first_session": Column("The first of those, by time if every session has one, and else by label"),
    "last_session": Column("The last of them"),
    "first_volume": Column("The region's volume in the first session", MM3),
    "last_volume": Column("The region's volume in the last session", MM3),
    "change_mm3": Column("The last volume less the first; n/a with one session", MM3),
    "change_percent": Column("That change, relative to the mean of the two volumes", "%"),
    "years": Column("From the first session to the last, by acq_time or age in the sessions' table", "year"),
    "mm3_per_year": Column("The slope of a line through all sessions; n/a without times", "mm^3/year"),
    "percent_per_year": Column("That slope, relative to the mean volume", "%/year"),
}
_POINT = {
    "session_id": Column("The session"),
    "years": Column("Since the person's first session, by acq_time or age in the sessions' table", "year"),
    "age": Column("From the sessions' table, or else from participants.tsv", "year"),
}
_VOLUME = {"volume_mm3": Column("The mean over the session's runs; n/a if the field of view cuts it", MM3)}
_SHORTEST = 1 / 365.25  # years; a yearly rate from scans of one day would be absurd


class Change:
    def __init__(
        self, tables: Tables, lookup: LookupTable, covariates: Covariates, splits: Splits, problems: Problems
    ) -> None:
        self._lookup, self._totals = lookup, Totals(lookup)
        self._covariates, self._splits, self._problems = covariates, splits, problems
        self._changes = tables.new("change", _SERIES | REGION | _CHANGE | EDITED)
        self._courses = tables.new("course", _SERIES | _POINT | REGION | _VOLUME | EDITED)
        self.tracks: dict[str, list[Track]] = defaultdict(list)  # by kind of labelling

    def add(self, subject: Subject) -> None:
        for series in series_among(subject.labellings):
            name = series[0].name
            try:
                course = course_of(series, self._covariates)
            except InputError as error:
                self._problems.add(name, "refused", str(error))
                continue
            who, edited = [f"sub-{name.subject}", name.desc], any(point.edited for point in course)
            self._changes.add(
                [*who, *region_cells(region), *change_cells(course, region.index), edited]
                for region in self._lookup.regions
            )
            self._courses.add(
                [*who, _id(p), p.years, p.age, *region_cells(region), p.volumes.get(region.index), p.edited]
                for p in course
                for region in self._lookup.regions
            )
            if course[1:]:
                group = self._splits.group_of(name.subject, course[0].session)
                self.tracks[name.kind].append(track_of(course, self._totals, group))


def change_cells(course: Sequence[TimePoint], index: int) -> list[object]:
    """Return a region's cells under ``_CHANGE``."""
    points = [point for point in course if index in point.volumes]
    volumes, times = [p.volumes[index] for p in points], [p.years for p in points if p.years is not None]
    cells: dict[str, object] = {"sessions": len(points)}
    if points:
        cells |= {"first_session": _id(points[0]), "last_session": _id(points[-1])}
        cells |= {"first_volume": volumes[0], "last_volume": volumes[-1]}
    if points[1:]:
        change = volumes[-1] - volumes[0]
        cells |= {"change_mm3": change, "change_percent": _percent(change, [volumes[0], volumes[-1]])}
    if times[1:]:
        cells["years"] = times[-1] - times[0]
        if times[-1] - times[0] >= _SHORTEST:
            slope = linear_regression(times, volumes).slope
            cells |= {"mm3_per_year": slope, "percent_per_year": _percent(slope, volumes)}
    return [cells.get(column) for column in _CHANGE]


def _percent(part: float, volumes: Sequence[float]) -> float | None:
    return 100 * part / fmean(volumes) if any(volumes) else None


def _id(point: TimePoint) -> str | None:
    return point.session and f"ses-{point.session}"
