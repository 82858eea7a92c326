"""Volumes that are far from what a study's other scans lead one to expect, given age, head size and site."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from bids_fil.app.group.quality import MAD_TO_SD
from bids_fil.image.grid import Array

# The first with a value counts.
SITE_COLUMNS = ("site", "site_id", "site_name", "centre", "center", "scanner")
_FALSE_ALARMS = 0.05  # the share of scans that would be flagged if all volumes were log-normal and unrelated
_ROWS_PER_TERM = 5
_LEAST_SD = 0.02  # of a log volume: rescans differ by about as much
_HUBER = 1.345  # standard deviations, beyond which a residual's weight falls
_ROUNDS = 12


class Scanned(NamedTuple):
    volumes: Mapping[str, float]  # mm3
    age: float | None
    head_size: float | None
    site: str | None


class Deviation(NamedTuple):
    name: str
    ratio: float  # to the expected volume
    score: float  # in standard deviations


def unusual_volumes(scans: Sequence[Scanned]) -> list[list[Deviation]]:
    """Return each scan's, the furthest first.

    The log of each volume is fitted by Huber's regression on as many terms as the number of scans allows.
    A scan that lacks its age or head size is judged by a fit without it.
    """
    names = list(dict.fromkeys(name for scan in scans for name in scan.volumes))
    volumes = np.array([[scan.volumes.get(name, np.nan) for name in names] for scan in scans], float)
    logs = np.log(np.maximum(volumes, 1)).reshape(len(scans), len(names))
    terms = _terms(scans)
    alike = defaultdict(list)
    for number, known in enumerate(np.isfinite(terms)):
        alike[tuple(known)].append(number)
    found: list[list[Deviation]] = [[] for _ in scans]
    for known, judged in alike.items():
        design = terms[:, np.array(known)]
        for name, values in zip(names, logs.T, strict=True):
            rows = np.flatnonzero(np.isfinite(values) & np.isfinite(design).all(axis=1))
            if len(rows) < _ROWS_PER_TERM:
                continue
            affordable = design[rows, : len(rows) // _ROWS_PER_TERM]
            residuals, scores = _fit(affordable, values[rows])
            # The median absolute deviation is worth 0.37 of its degrees of freedom.
            limit = stats.t.isf(_FALSE_ALARMS / len(names) / 2, 0.37 * (len(rows) - affordable.shape[1]))
            for at in np.flatnonzero((np.abs(scores) > limit) & np.isin(rows, judged)):
                found[rows[at]].append(Deviation(name, float(np.exp(residuals[at])), float(scores[at])))
    return [sorted(some, key=lambda one: -abs(one.score)) for some in found]


def _terms(scans: Sequence[Scanned]) -> Array:
    """Return (scans, terms), the most telling term first. NaN is unknown. Small sites join the largest."""
    age = np.array([scan.age for scan in scans], float) / 50 - 1
    size = np.log(np.array([scan.head_size or None for scan in scans], float) / 1.5e6)
    sites = Counter(scan.site for scan in scans).most_common()
    apart = [site for site, count in sites if count >= _ROWS_PER_TERM]
    members = [[scan.site == site for scan in scans] for site in apart[1:]]
    return np.column_stack([np.ones(len(scans)), size, age, *members, age**2])


def _fit(design: Array, values: Array) -> tuple[Array, Array]:
    """Return the residuals, and the same in standard deviations."""
    roots = np.ones(len(values))  # of the weights
    for _ in range(_ROUNDS):
        weighted = design * roots[:, None]
        inverse = np.linalg.pinv(weighted.T @ weighted, rcond=1e-10, hermitian=True)
        residuals = values - design @ (inverse @ (weighted.T @ (values * roots)))
        # A residual's variance is (1 - h) sd^2, where h is its leverage.
        even = residuals / np.sqrt(np.maximum(1 - ((weighted @ inverse) * weighted).sum(axis=1), 1e-6))
        scores = even / max(MAD_TO_SD * np.median(np.abs(even)), _LEAST_SD)
        roots = np.sqrt(_HUBER / np.maximum(np.abs(scores), _HUBER))
    return residuals, scores
