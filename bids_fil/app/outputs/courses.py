"""A person's volumes over the sessions, from longitudinal labellings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.outputs.records import Finished
from bids_fil.errors import InputError
from bids_fil.model.totals import Totals
from bids_fil.report.charts import Track


@dataclass(frozen=True)
class TimePoint:
    session: str | None
    years: float | None  # since the first session
    age: float | None
    volumes: dict[int, float]  # the mean over the session's runs; without regions that all of them cut
    edited: bool


def series_among(labellings: Iterable[Finished]) -> list[list[Finished]]:
    """Sort one subject's longitudinal labellings by one atlas into those that belong together."""
    series = defaultdict(list)
    for one in sorted(labellings, key=lambda one: one.name.natural_order):
        if one.name.longitudinal and not one.sidecar.template_space:
            series[one.name.series].append(one)
    return list(series.values())


def course_of(series: Sequence[Finished], covariates: Covariates) -> list[TimePoint]:
    """Return the sessions in the order of their times if all have one, and else in that of their labels."""
    recipes = [one.sidecar.recipe for one in series if not one.sidecar.edited]
    if len({(r.series, r.model, r.refinements, r.software_version) for r in recipes}) > 1:
        raise InputError(
            f"{' and '.join(str(one.name) for one in series)} were not labelled together, so they give no "
            "change. Run the participant level with --longitudinal on all of this person's sessions."
        )
    by_session = defaultdict(list)
    for one in series:
        by_session[one.name.session].append(one)
    subject = series[0].name.subject
    times = covariates.times(subject, list(by_session))
    points = [
        TimePoint(
            session=session,
            years=times[number] if times else None,
            age=covariates.age(subject, session),
            volumes=_mean_volumes(runs),
            edited=any(run.sidecar.edited for run in runs),
        )
        for number, (session, runs) in enumerate(by_session.items())
    ]
    return sorted(points, key=lambda point: point.years or 0)


def track_of(course: Sequence[TimePoint], totals: Totals, group: str = "") -> Track:
    years = [point.years for point in course if point.years is not None]
    return Track(years if any(years) else None, [totals.main(point.volumes) for point in course], group)


def _mean_volumes(runs: Sequence[Finished]) -> dict[int, float]:
    found = defaultdict(list)
    for run in runs:
        for index, volume in run.whole_volumes().items():
            found[index].append(volume)
    return {index: fmean(volumes) for index, volumes in found.items()}
