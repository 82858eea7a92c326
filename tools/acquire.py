"""Simulate a scan of a piece of anatomy, with the faults of real ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.smooth import blur
from bids_fil.tissue.classes import T
from tools.anatomy import NUCLEI, Piece
from tools.noise import noise
from tools.surroundings import Surroundings

Range = tuple[float, float]


@dataclass(frozen=True)
class Contrast:
    """White matter has an intensity of one."""

    share: float  # of all scans
    grey: Range
    fluid: Range  # times that of grey matter
    lesion: Range  # in steps from white to grey matter
    iron: Range  # how much it darkens the pallidum, in such steps
    unevenness: float  # how far the contrast, and the estimates of the means, stray from a T1w scan's
    misfit: float  # mm by which the template may be off


T1W = Contrast(0.45, (0.5, 0.82), (0.1, 0.6), (0.3, 1.4), (0, 0), 0, 1)
T2W = Contrast(0.29, (1.25, 1.7), (1.7, 3.0), (0.7, 4), (0.3, 1.7), 1, 1.3)
PDW = Contrast(0.09, (1.1, 1.3), (0.8, 1.25), (0.7, 2), (0, 1.0), 0.7, 2.5)
FLAIR = Contrast(0.17, (1.15, 1.45), (0.08, 0.45), (1, 4), (0.3, 2.0), 1, 1.3)
CONTRASTS = T1W, T2W, PDW, FLAIR
_GREYNESS = np.array([1, 0.9, 0.62, 0.5, 0.16, 0, 0.14])  # of the brain's classes, as in the T1w scans


@dataclass(frozen=True, eq=False)
class Acquisition:
    scan: Volume  # its world is the piece's voxels
    noise: float  # the standard deviation
    grey: float  # this and the rest are true intensities
    fluid: float
    greyness: Array  # of the brain's classes: where each lies from white to grey matter
    skull: Array  # dura, bone and marrow


def draw_contrasts(rng: np.random.Generator) -> list[Contrast]:
    chosen = rng.choice(len(CONTRASTS), 1 + (rng.random() < 0.15), False, [c.share for c in CONTRASTS])
    return [CONTRASTS[n] for n in chosen.tolist()]


def acquire(piece: Piece, around: Surroundings, contrast: Contrast, rng: np.random.Generator) -> Acquisition:
    grey = rng.uniform(*contrast.grey)
    fluid, gap, shape = grey * rng.uniform(*contrast.fluid), grey - 1, piece.level.shape
    skull = grey * rng.uniform([0.15, 0.03, 0.1], [1.1, 0.3, 1.5])
    vessel = rng.uniform(0.2, 1.5) if contrast is T1W else rng.uniform(0.1, 0.7)
    plexus = {T1W: grey * rng.uniform(0.5, 1), FLAIR: grey * rng.uniform(0.7, 1.3)}.get(
        contrast, fluid + (grey - fluid) * rng.random()
    )
    if enhanced := contrast is T1W and rng.random() < 0.1:  # by a contrast agent
        skull[0], vessel, plexus = rng.uniform(1, 1.8, 3)
    dura, bone, marrow = skull.tolist()

    image, greyness = _brain(piece, contrast, gap, fluid, rng)
    flow = (noise(rng, 2, shape) + noise(rng, 4, shape) - rng.uniform(0, 2.5)).clip(0, 1) * rng.random()
    scalp = dura, bone, marrow, bone, rng.uniform(0.4, 0.8), rng.uniform(0.9, 2), 0.02
    for fraction, intensity in [
        (around.lesions, 1 + gap * rng.uniform(*contrast.lesion)),
        (around.bands * (0.5 if contrast is T1W else 1), 1 + gap * rng.uniform(*contrast.lesion)),
        (around.spaces * 0.7, fluid),
        (around.plexus * (enhanced or contrast is not T1W), plexus),
        (flow * piece.classes[..., T.VENTRICLE] * (contrast in (T2W, FLAIR)), grey),
        (around.membranes, dura),
        (around.vessels * (0.3 if contrast is T1W and not enhanced else 1), vessel),
        *zip(around.layers, scalp, strict=True),
    ]:
        image += fraction * (np.float32(intensity) - image)
    image *= 1 + noise(rng, 8, shape) * rng.uniform(0, 0.12) * abs(gap)
    spread = abs(gap) * 0.3 * rng.random() ** (2 if contrast is T1W else 1)
    scan = _scan(image, spread, 0.25 if contrast is T1W else 0.55, rng)
    return Acquisition(scan, spread, grey, fluid, greyness, skull)


def _brain(
    piece: Piece, contrast: Contrast, gap: float, fluid: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Unmix the T1w intensity into white matter, grey matter and fluid, and mix those anew."""
    level, classes, shape = piece.level, piece.classes, piece.level.shape
    # The mean of cortex holds some fluid, so pure cortex lies above it.
    pure = 0 if contrast is T1W else rng.uniform(-0.1, 0.25)
    white, wet = np.maximum(level - pure, 0) / (1 - pure), np.maximum(pure - level, 0) / (1 + pure)
    if contrast is not T1W:
        wet = (wet ** rng.uniform(1, 1.5) * rng.uniform(1, 1.8)).clip(0, 1)
        wet = np.maximum(wet, classes[..., T.VENTRICLE] * rng.random())
        white += rng.uniform(0, 0.6) * (classes[..., T.WHITE] - white) * piece.fraction([T.CORTEX, T.WHITE])
        wet *= 1 - piece.fraction([T.WHITE, *NUCLEI])
    # Myelin and iron make some cortex, motor and visual above all, nearly as dark in T2w as white matter.
    strength = (1 + noise(rng, 8, shape) * (0.06 + 0.24 * contrast.unevenness)).clip(0.15, 1.6)
    greyness, of_classes = _deep_grey(piece, (1 - white) * strength, contrast, rng)
    greyness += noise(rng, 4, shape) * np.float32(rng.uniform(0, 0.15) * contrast.unevenness)
    solid = np.maximum(1 + np.float32(gap) * greyness, 0.2)
    image = solid + wet * (np.float32(fluid) - solid)
    if contrast is not T1W:  # what is not fluid outside the brain is membrane
        image -= classes[..., T.CSF] * (1 - wet) * solid * np.float32(rng.uniform(0, 0.6))
    return image, of_classes


def _deep_grey(
    piece: Piece, greyness: Floats, contrast: Contrast, rng: np.random.Generator
) -> tuple[Floats, Array]:
    """Return the greyness of each voxel and class, with the nuclei as faint and dark as they come."""
    classes = piece.classes[..., : len(_GREYNESS)]
    offsets = contrast.unevenness * rng.normal(0, 0.12, len(_GREYNESS)) * (_GREYNESS > 0)
    offsets[T.CORTEX] = 0
    faded = np.zeros(len(_GREYNESS))
    if contrast is not T1W or rng.random() < 0.15:
        faded[NUCLEI] = rng.uniform(0, [0.4, 0.9, 0.5])
    # Iron gathers with age: in the pallidum first, then in the putamen from its back.
    iron = rng.uniform(*contrast.iron)
    back, capsule = iron * rng.uniform(0.1, 0.7), iron * rng.uniform(0, 0.7)
    offsets[NUCLEI] += iron * rng.uniform([-0.2, -0.05, -1], [0.1, 0.1, -0.8])
    greyness = greyness * (1 - classes @ faded.astype(np.float32)) + classes @ offsets.astype(np.float32)
    if iron:
        greyness -= back * piece.back
        # The internal capsule is darker than other white matter, and so are the nuclei of the stem.
        greyness -= capsule * blur(piece.fraction(NUCLEI[1:]), 3) * classes[..., T.WHITE]
        greyness -= iron * (noise(rng, 4, greyness.shape) - 1).clip(0, 1) * classes[..., T.STEM]
    return greyness, _GREYNESS * (1 - faded) + offsets


def _scan(image: Floats, spread: float, thick_share: float, rng: np.random.Generator) -> Volume:
    """Blur or sharpen, average over slices, and add noise."""
    image = image + np.float32(rng.uniform(-0.7, 1) * rng.integers(2)) * (blur(image, 0.8) - image)
    thickness, affine = np.ones(3), np.eye(4)
    if rng.random() < thick_share:
        coarse = rng.random() < 0.2
        thickness[slice(None) if coarse else rng.integers(3)] = rng.uniform(1.3, 2.2 if coarse else 5)
    for axis in np.flatnonzero(thickness > 1).tolist():
        width, length = thickness[axis], image.shape[axis]
        affine[axis, axis], affine[axis, 3] = width, -width * rng.random()
        offsets = np.abs(np.arange(affine[axis, 3], length + width, width)[:, None] - np.arange(length))
        box = (width / 2 + 0.5 - offsets).clip(0, 1) + 1e-6 * np.exp(-offsets)
        box = (box / box.sum(axis=1, keepdims=True)).astype(np.float32)
        image = np.moveaxis(np.tensordot(box, image, (1, axis)), 0, axis)
    image = image + rng.standard_normal(image.shape, np.float32) * np.float32(spread)
    return Volume(np.ascontiguousarray(image, np.float32), Grid(image.shape, affine))
