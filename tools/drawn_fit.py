"""Simulated pieces of scans, with a mixture and a prior that are drawn, not fitted."""

from collections.abc import Sequence

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.tissue.classes import T
from bids_fil.tissue.context import describe
from bids_fil.tissue.mixture import Mixture, class_weights
from bids_fil.tissue.observation import tempering_of
from bids_fil.tissue.prior import KEPT
from tools.acquire import T1W, Acquisition, Contrast, acquire
from tools.anatomy import NUCLEI, Piece
from tools.noise import noise
from tools.surroundings import Surroundings


def simulate(piece: Piece, contrasts: Sequence[Contrast], rng: np.random.Generator) -> Floats:
    """Return the features of a set of scans of the piece."""
    around, stripped, shape = Surroundings.draw(piece, rng), rng.random() < 0.3, piece.level.shape
    scans = [acquire(piece, around, contrast, rng) for contrast in contrasts]
    points = grid_points(Grid(shape, np.eye(4)))
    values = np.stack([sample(one.scan, points) for one in scans], axis=1)
    prior = _misled(piece.prior, around, rng).reshape(len(points), -1)
    if stripped:
        removed = (piece.height + 0.5 * noise(rng, 4, shape) > rng.uniform(0, 2.5)).ravel()
        values[removed] = np.nan
        prior = prior * np.where(removed[:, None], 1 - KEPT, KEPT)
        prior /= prior.sum(axis=1, keepdims=True) + np.float32(1e-12)
    means, variances = np.stack(
        [_materials(one, contrast, stripped, rng) for one, contrast in zip(scans, contrasts, strict=True)], -1
    )
    blurs = np.sqrt((np.array([one.scan.grid.spacing for one in scans]) ** 2 - 1) / 4)
    mixture = Mixture(means, variances, class_weights())
    return describe(values, prior, mixture, tempering_of(blurs), blurs)


def _misled(prior: Floats, around: Surroundings, rng: np.random.Generator) -> Floats:
    """The mixture takes lesions for grey matter, and registration pulls the template's onto them."""
    prior = prior.copy()
    beside_caudate = (6 * blur(prior[..., T.STRIATUM], 2)).clip(0, 1)
    for grey, lesion in (T.CORTEX, around.bands), (T.STRIATUM, around.lesions * beside_caudate):
        moved = (blur(lesion, 1.5) * rng.uniform(0, 1.5)).clip(0, 0.7) * prior[..., T.WHITE]
        prior[..., T.WHITE] -= moved
        prior[..., grey] += moved
    return prior


def _materials(one: Acquisition, contrast: Contrast, stripped: bool, rng: np.random.Generator) -> Array:
    """Return the means and the variances of the mixture's materials, as a fit might find them."""
    grey, fluid, gap, greyness = one.grey, one.fluid, one.grey - 1, one.greyness
    stray = 0.05 + 0.09 * contrast.unevenness
    inner = 1 + gap * (greyness + rng.normal(0, stray, len(greyness)) * (0.4 + 0.6 * greyness.clip(0)))
    if contrast is not T1W:  # what is fitted as cortex holds a trace of fluid
        thickness = min(one.scan.grid.spacing.max() - 1, 1)
        inner[[T.CORTEX, T.CEREBELLUM]] += (fluid - grey) * rng.uniform(0, 0.04 + 0.03 * thickness)
    outer = np.array([*one.skull, 0.6, 0.9, 1.3, 0.04, 0.15]) * np.exp(rng.normal(0, 0.25, 8))
    outer_spread = rng.uniform(0.02, 0.15, 8) * (0.5 + outer)
    if stripped:  # what is left of the outside is the brain's rim
        outer, outer_spread = rng.uniform(0.1, 0.8, 8) * grey, rng.uniform(0.02, 0.1, 8)
    white_variance = 0.6 * one.noise**2 + (gap * rng.uniform(0.09, 0.14 + 0.08 * contrast.unevenness)) ** 2
    variances = white_variance * np.array([2, 2, 2, 2, 2, 1, 1, 2])
    variances[NUCLEI] += (gap / 4) ** 2
    variances[T.VENTRICLE] += ((fluid - 1) / 10) ** 2
    means = [*inner, fluid + (fluid - grey) * rng.normal(0, 2 * stray), *outer]
    return np.array([means, [*variances, *outer_spread**2]])
