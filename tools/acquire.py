"""Simulate a scan of a piece of anatomy, with the faults of real ones, and the mixture fitted to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_laplace

from bids_fil.image.grid import Array, Floats
from bids_fil.tissue.classes import T
from tools.anatomy import SIZE, Piece
from tools.noise import noise

Range = tuple[float, float]


@dataclass(frozen=True)
class Contrast:
    """White matter has an intensity of one."""

    share: float  # of all scans
    grey: Range
    fluid: Range  # times that of grey matter
    lesion: Range  # in steps from white to grey matter
    iron: float  # the most that it darkens the pallidum, in such steps
    unevenness: float  # how far the contrast, and the estimates of the means, stray from a T1w scan's
    misfit: float  # mm by which the template may be off


T1W = Contrast(0.45, (0.5, 0.82), (0.1, 0.6), (0.4, 1.6), 0, 0, 1)
CONTRASTS = (
    T1W,
    Contrast(0.30, (1.25, 1.7), (1.7, 3.0), (0.7, 4), 1.3, 1, 1.3),  # T2w
    Contrast(0.14, (1.1, 1.3), (0.8, 1.25), (0.7, 2), 0.8, 0.7, 2.5),  # PDw
    Contrast(0.11, (1.15, 1.45), (0.08, 0.45), (1, 4), 1.3, 1, 1.3),  # FLAIR
)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What the stripped scan lacks, as fractions of each voxel. All contrasts of a set share them."""

    layers: list[Floats]  # dura, inner table, marrow: each covers those before it
    membranes: Floats
    vessels: Floats
    lesions: Floats
    bands: Floats

    @classmethod
    def draw(cls, piece: Piece, rng: np.random.Generator) -> Surroundings:
        def smooth_noise(sigma: float) -> Floats:
            return noise(rng, sigma, SIZE)

        outside, layers = piece.classes[..., T.CSF], []
        height = piece.height + rng.uniform(-0.3, 0.7)
        for typical in rng.uniform(0, 1.7) ** 2, rng.uniform(0, 1.2), rng.uniform(1, 5):
            height = height - typical * np.exp(0.4 * smooth_noise(4))
            layers.append((height + 0.5).clip(0, 1) * outside)
        sheets = (1.2 - 6 * np.abs(smooth_noise(4))).clip(0, 1) if rng.random() < 0.5 else 0
        membranes = np.maximum(sheets, (2 * smooth_noise(2) - rng.uniform(1, 5)).clip(0, 1)) * (
            outside > 0.99
        )
        tubes = (1.3 - np.hypot(smooth_noise(4), smooth_noise(4)) / rng.uniform(0.05, 0.25)).clip(0, 1)
        spots = (smooth_noise(rng.choice([2, 4])) - rng.uniform(0.8, 2.2)).clip(0, 1) * (rng.random() < 0.25)
        lesions = (3 * spots).clip(0, 1) * _deep_white(piece, 1.5)
        return cls(layers, membranes, tubes * (-3 * piece.level).clip(0, 1), lesions, _bands(piece, rng))


def _deep_white(piece: Piece, sigma: float) -> Floats:
    away_from_grey = gaussian_filter(piece.classes[..., [T.WHITE, T.VENTRICLE]].sum(axis=-1), sigma)
    return (4 * away_from_grey - 3).clip(0, 1) * piece.classes[..., T.WHITE]


def _bands(piece: Piece, rng: np.random.Generator) -> Floats:
    """Wet white matter along the ventricles and beyond their horns, which is as thin as a sulcus."""
    if rng.random() < 0.3 or piece.prior[..., T.VENTRICLE].max() < 0.002:
        return np.zeros_like(piece.level)
    expected = gaussian_filter(piece.prior[..., T.VENTRICLE], rng.uniform(0.5, 2))
    near = (np.log(expected + 1e-6) - rng.uniform(-7, -3) + noise(rng, 4, SIZE)).clip(0, 1)
    # The middle of the white matter there runs along the ventricle's wall.
    depth = gaussian_filter(piece.classes[..., T.WHITE], 1.5)
    ridge = (-gaussian_laplace(depth, 1) * rng.uniform(10, 30)).clip(0, 1)
    sheets = (1.2 - np.abs(noise(rng, 8, SIZE)) / rng.uniform(0.1, 0.5)).clip(0, 1)
    return (
        near * (1, ridge, sheets)[rng.integers(3)] * _deep_white(piece, 1) * np.float32(rng.uniform(0.4, 1))
    )


@dataclass(frozen=True, eq=False)
class Channel:
    image: Floats
    means: Array  # of the mixture's materials
    variances: Array
    blur: Array  # as in `Observation`


def acquire(
    piece: Piece, around: Surroundings, contrast: Contrast, stripped: bool, rng: np.random.Generator
) -> Channel:
    grey = rng.uniform(*contrast.grey)
    fluid, gap = grey * rng.uniform(*contrast.fluid), grey - 1
    greyness = np.array([1, 1, 0.62, 0.5, 0.2, 0, 0.14])  # of the classes, as in the T1w scans
    offsets = contrast.unevenness * rng.normal(0, 0.15, len(greyness)) * (greyness > 0)
    offsets[T.CORTEX] = 0
    offsets[[T.STRIATUM, T.PALLIDUM]] -= contrast.iron * rng.random() * np.array([0.3, 1])
    dura, bone, marrow = grey * rng.uniform([0.15, 0.03, 0.1], [1.1, 0.3, 1.5])

    image = _brain(piece, contrast, gap, fluid, offsets, rng)
    vessel = rng.uniform(0.2, 1.5) if contrast is T1W else rng.uniform(0.1, 0.7)
    for share, intensity in [
        (around.lesions, 1 + gap * rng.uniform(*contrast.lesion)),
        (around.bands * (0.5 if contrast is T1W else 1), 1 + gap * rng.uniform(*contrast.lesion)),
        (around.membranes, dura),
        (around.vessels * (0.3 if contrast is T1W else 1), vessel),
        *zip(around.layers, (dura, bone, marrow), strict=True),
    ]:
        image += share * (intensity - image)
    image *= 1 + noise(rng, 8, SIZE) * rng.uniform(0, 0.12) * abs(gap)
    spread = abs(gap) * 0.3 * rng.random() ** (2 if contrast is T1W else 1)
    image, blur = _scan(image, spread, 0.25 if contrast is T1W else 0.55, rng)

    stray = 0.05 + 0.09 * contrast.unevenness
    inner = 1 + gap * (greyness + offsets + rng.normal(0, stray, len(greyness)) * (0.4 + 0.6 * greyness))
    if contrast is not T1W:  # what is fitted as cortex holds a trace of fluid
        inner[[T.CORTEX, T.CEREBELLUM]] += (fluid - grey) * rng.uniform(0, 0.04 + 0.03 * min(blur.max(), 1))
    outer = np.array([dura, bone, marrow, 0.6, 0.9, 1.3, 0.04, 0.15]) * np.exp(rng.normal(0, 0.25, 8))
    outer_spread = rng.uniform(0.02, 0.15, 8) * (0.5 + outer)
    if stripped:  # what is left of the outside is the brain's rim
        outer, outer_spread = rng.uniform(0.1, 0.8, 8) * grey, rng.uniform(0.02, 0.1, 8)
    white_variance = 0.6 * spread**2 + (gap * rng.uniform(0.09, 0.14 + 0.08 * contrast.unevenness)) ** 2
    variances = white_variance * np.array([2, 2, 2, 2, 2, 1, 1, 2])
    variances[[T.STRIATUM, T.THALAMUS, T.PALLIDUM]] += (gap / 4) ** 2
    variances[T.VENTRICLE] += ((fluid - 1) / 10) ** 2
    means = [*inner, fluid + (fluid - grey) * rng.normal(0, 2 * stray), *outer]
    return Channel(image.astype(np.float32), np.array(means), np.r_[variances, outer_spread**2], blur)


def _brain(
    piece: Piece, contrast: Contrast, gap: float, fluid: float, offsets: Array, rng: np.random.Generator
) -> Floats:
    """Unmix the T1w intensity into white matter, grey matter and fluid, and mix those anew."""
    level, classes = piece.level, piece.classes
    # The mean of cortex holds some fluid, so pure cortex lies above it.
    pure = 0 if contrast is T1W else rng.uniform(-0.1, 0.25)
    white, wet = np.maximum(level - pure, 0) / (1 - pure), np.maximum(pure - level, 0) / (1 + pure)
    if contrast is not T1W:
        wet = (wet ** rng.uniform(1, 1.5) * rng.uniform(1, 1.8)).clip(0, 1)
        wet = np.maximum(wet, classes[..., T.VENTRICLE] * rng.random())
        white += (
            rng.uniform(0, 0.6)
            * (classes[..., T.WHITE] - white)
            * classes[..., [T.CORTEX, T.WHITE]].sum(axis=-1)
        )
        wet *= 1 - classes[..., T.WHITE]
    # Myelin and iron make some cortex, motor and visual above all, nearly as dark in T2w as white matter.
    strength = (1 + noise(rng, 8, SIZE) * (0.06 + 0.24 * contrast.unevenness)).clip(0.15, 1.6)
    greyness = (1 - white) * strength + classes[..., : len(offsets)] @ offsets.astype(np.float32)
    greyness += noise(rng, 4, SIZE) * np.float32(rng.uniform(0, 0.15) * contrast.unevenness)
    solid = 1 + np.float32(gap) * greyness
    image = solid + wet * (np.float32(fluid) - solid)
    if contrast is not T1W:  # what is not fluid outside the brain is membrane
        image -= classes[..., T.CSF] * (1 - wet) * solid * np.float32(rng.uniform(0, 0.6))
    return image


def _scan(image: Floats, spread: float, thick_share: float, rng: np.random.Generator) -> tuple[Floats, Array]:
    """Blur or sharpen, average over slices, add noise, and interpolate as `observe` does."""
    image = image + np.float32(rng.uniform(-0.7, 1) * rng.integers(2)) * (gaussian_filter(image, 0.8) - image)
    thickness = np.ones(3)
    if rng.random() < thick_share:
        coarse = rng.random() < 0.2
        thickness[slice(None) if coarse else rng.integers(3)] = rng.uniform(1.3, 2.2 if coarse else 4.5)
    positions, spreads = np.arange(SIZE), []
    for axis in np.flatnonzero(thickness > 1).tolist():
        width = thickness[axis]
        offsets = np.abs(np.arange(-width * rng.random(), SIZE + width, width)[:, None] - positions)
        box = (width / 2 + 0.5 - offsets).clip(0, 1) + 1e-6 * np.exp(-offsets)
        image = _along(box / box.sum(axis=1, keepdims=True), image, axis)
        spreads.append((axis, (1 - offsets.T / width).clip(0, 1)))
    image = image + rng.standard_normal(image.shape, np.float32) * np.float32(spread)
    for axis, triangle in spreads:
        image = _along(triangle, image, axis)
    return image, np.sqrt((thickness**2 - 1) / 4)


def _along(matrix: Array, image: Floats, axis: int) -> Floats:
    return np.moveaxis(np.tensordot(matrix.astype(np.float32), image, (1, axis)), 0, axis)
