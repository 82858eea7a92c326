"""Fit the generative model of a head: template, warp, mixture and bias field, in turns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numba import prange
from scipy.ndimage import distance_transform_edt

from bids_fil.compiled.decorators import kernel
from bids_fil.image.grid import Affine, Array, Floats, Volume
from bids_fil.image.resample import apply_matrix, blur_present, halve, interpolate, matrix32, sample
from bids_fil.image.smooth import smooth
from bids_fil.register.affine import Placement, find_affine
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.bias import BiasModel
from bids_fil.tissue.classes import GREY, HEAD_VIEW, WHITE, T, Tissue, view
from bids_fil.tissue.mixture import FRACTIONS, PARENCHYMA, Mixture
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import GRID, SCALE, Template

_SAMPLES = 80_000  # voxels that the mixture and the bias are estimated from
_CHUNK = 1 << 17
# Bone and air are one class: kept apart, they let the template grow until its scalp lies in the air.
_PLACING_VIEW = view(GREY, WHITE, [T.VENTRICLE], [T.CSF], [T.BONE, T.AIR], [T.SOFT])
# The chance that skull stripping leaves a voxel of each class in.
KEPT = np.array([*[0.999] * T.VENTRICLE, 0.98, 0.5, 0.1, 0.03, 0.03], np.float32)
FINAL_DOUBT = 0.02


@dataclass(frozen=True)
class _Round:
    doubt: float  # the share of the prior that comes from the blurred template
    updates: int  # of mixture and bias
    tie: float  # see Mixture.update
    levels: tuple[tuple[int, Schedule], ...]  # voxel size of the template, and schedule


_ROUNDS = (
    _Round(0.3, 8, 100, ((8, Schedule(20, 12, 6)),)),
    _Round(0.2, 6, 100, ((8, Schedule(10, 10, 5)), (4, Schedule(20, 6, 3.0)))),
    _Round(0.15, 6, 3, ((4, Schedule(30, 5, 2.5)),)),
    _Round(0.1, 6, 1, ((4, Schedule(15, 5, 2.0)), (2, Schedule(12, 3, 1.15)))),
    _Round(0.05, 6, 0.1, ((2, Schedule(18, 3, 1.15)),)),
    _Round(FINAL_DOUBT, 6, 0.02, ()),
)


@dataclass(frozen=True, eq=False)
class Fit:
    """All that is estimated for one set of scans."""

    warp: Warp  # from the template's world to the first scan's
    mixture: Mixture
    log_gains: tuple[Volume, ...]  # multiplying a channel by the exponential takes its bias out

    def corrected(self, values: Floats, points: Floats) -> Floats:
        return values * np.exp(np.column_stack([sample(gain, points) for gain in self.log_gains]))


def place(scan: Volume, template: Template) -> Placement:
    """Find the affine that the fit starts from."""
    cranium = template.closeness
    distance = distance_transform_edt(cranium.data < 0.5, cranium.grid.spacing)
    return find_affine(template.seen_as(_PLACING_VIEW, 4), distance, scan)


def fit_head(seen: Observation, template: Template, affine: Affine) -> Fit:
    """Alternate between intensities and registration, from coarse to fine."""
    estimator = Estimator(seen, template)
    fit = estimator.start(Warp.from_affine(affine, GRID.with_spacing(8.0)))
    half = seen.every_second()
    for turn in _ROUNDS:
        fit = estimator.update(fit, turn.doubt, turn.updates, turn.tie)
        if not turn.levels:
            break
        subject = half.to_volume(classify(half, template, fit, HEAD_VIEW, turn.doubt))
        pyramid = {2: smooth(subject, 0.8)}
        for spacing in 4, 8:
            pyramid[spacing] = halve(smooth(pyramid[spacing // 2], spacing / 4))
        warp = fit.warp
        for spacing, schedule in turn.levels:
            warp = deform(template.seen_as(HEAD_VIEW, spacing), pyramid[spacing], warp, schedule)
            if spacing > 2:
                # Smoothing the field wears down its affine part, which should cost nothing.
                warp = warp.with_affine_absorbed(template.closeness)
        fit = replace(fit, warp=warp)
    return fit


class Estimator:
    """Estimates mixture and bias under a given warp, from a sample of the voxels."""

    def __init__(self, seen: Observation, template: Template) -> None:
        present = np.flatnonzero(~seen.removed)
        # The golden ratio spreads the sample evenly, whatever the length of the grid's rows.
        count = min(_SAMPLES, len(present))
        rows = np.unique(present[(np.arange(count) * 0.6180339887498949 % 1 * len(present)).astype(int)])
        self.seen = seen.only(rows)
        self.template = template
        self.bias = BiasModel(seen.grid, self.seen.points)

    def start(self, warp: Warp) -> Fit:
        prior = prior_at(self.seen, slice(None), self.template, warp.inverse(), 0)
        gains = (self.bias.flat(),) * self.seen.values.shape[1]
        return Fit(warp, Mixture.start(self.seen.values, prior), gains)

    def update(self, fit: Fit, doubt: float, updates: int, tie: float) -> Fit:
        seen = self.seen
        prior = prior_at(seen, slice(None), self.template, fit.warp.inverse(), doubt)
        for _ in range(updates):
            values, mixture = fit.corrected(seen.values, seen.points), fit.mixture
            for _ in range(2):
                mixture = mixture.update(values, prior, seen.trust, tie)
            means = mixture.component_means
            pull = PARENCHYMA[:, None] * means / mixture.component_variances
            pulls, weights = np.hsplit(
                mixture.expect(values, prior, np.hstack([pull, pull * means]), seen.trust), 2
            )
            weights = np.where(np.isnan(values), 0, weights)
            shortfall = np.clip(weights - pulls * np.nan_to_num(values), -0.5 * weights, 0.5 * weights)
            gains = map(self.bias.update, fit.log_gains, shortfall.T, weights.T)
            fit = Fit(fit.warp, mixture, tuple(gains))
        return fit


def classify(
    seen: Observation, template: Template, fit: Fit, matrix: Floats, doubt: float = FINAL_DOUBT
) -> Floats:
    """Return each observed voxel's expected class fractions, summed by a view of the classes."""
    values, inverse = fit.corrected(seen.values, seen.points), fit.warp.inverse()

    def expect(values: Floats, table: Array) -> Floats:
        out = np.empty((len(values), table.shape[1]), np.float32)
        for start in range(0, len(values), _CHUNK):
            rows = slice(start, start + _CHUNK)
            prior = prior_at(seen, rows, template, inverse, doubt)
            out[rows] = fit.mixture.expect(values[rows], prior, table, seen.trust)
        return out

    # A thick voxel is the mean of the working voxels in it. Each of them is credited with what was
    # measured, plus the amount by which the model expects it to differ from that mean.
    thick = np.flatnonzero(seen.blurs.max(axis=1) > 0.5)
    if len(thick):
        expected = expect(values, fit.mixture.component_means[:, thick])
        expected[seen.removed] = np.nan
        for channel, sharp in zip(thick, expected.T, strict=True):
            averaged = blur_present(seen.to_volume(sharp, np.nan).data, seen.blurs[channel])
            values[:, channel] += np.nan_to_num(sharp - averaged.ravel()[seen.voxels])
    return expect(values, FRACTIONS @ matrix)


def prior_at(seen: Observation, rows: slice, template: Template, to_template: Warp, doubt: float) -> Floats:
    points = to_template(seen.points[rows])
    out = np.empty((len(points), len(Tissue)), np.float32)
    chances = np.stack([KEPT, 1 - KEPT]) if seen.stripped else np.ones((2, len(Tissue)), np.float32)
    to_sharp, to_wide = matrix32(GRID.inverse), matrix32(template.wide.grid.inverse)
    doubt = float(doubt)  # an integer would compile the kernel again
    _blend(
        template.data, to_sharp, template.wide.data, to_wide, points, doubt, chances, seen.removed[rows], out
    )
    return out


@kernel
def _blend(
    sharp: Array,
    to_sharp: Floats,
    wide: Floats,
    to_wide: Floats,
    points: Floats,
    doubt: float,
    chances: Floats,
    removed: Array,
    out: Floats,
) -> None:
    """Mix both templates, weigh each class by its chance of being kept or removed, and normalise."""
    classes = out.shape[1]
    own, other = np.float32((1 - doubt) / SCALE), np.float32(doubt)
    for block in prange((len(points) + 1023) // 1024):
        blurred = np.empty(classes, np.float32)
        for n in range(block * 1024, min((block + 1) * 1024, len(points))):
            x, y, z = apply_matrix(to_sharp, points[n, 0], points[n, 1], points[n, 2])
            interpolate(sharp, x, y, z, out, n * classes)
            x, y, z = apply_matrix(to_wide, points[n, 0], points[n, 1], points[n, 2])
            interpolate(wide, x, y, z, blurred, 0)
            total = np.float32(1e-12)
            for k in range(classes):
                out[n, k] = (own * out[n, k] + other * blurred[k]) * chances[np.int64(removed[n]), k]
                total += out[n, k]
            for k in range(classes):
                out[n, k] /= total
