"""What the young, stripped training scans lack: a skull, vessels, lesions and the marks of age."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import laplace

from bids_fil.image.grid import Floats
from bids_fil.image.smooth import blur
from bids_fil.tissue.classes import T
from tools.anatomy import NUCLEI, Piece
from tools.noise import noise


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Fractions of each voxel. All contrasts of a set share them."""

    layers: list[Floats]  # dura, inner table, marrow, outer table, muscle, fat, air: each covers those before
    membranes: Floats
    vessels: Floats
    lesions: Floats
    bands: Floats
    spaces: Floats  # perivascular
    plexus: Floats

    @classmethod
    def draw(cls, piece: Piece, rng: np.random.Generator) -> Surroundings:
        def smooth_noise(sigma: float) -> Floats:
            return noise(rng, sigma, piece.level.shape)

        def tubes(sigma: float, width: float) -> Floats:
            return (1.3 - np.hypot(smooth_noise(sigma), smooth_noise(sigma)) / width).clip(0, 1)

        outside = piece.classes[..., T.CSF]
        layers: list[Floats] = []
        height = piece.height + rng.uniform(-0.3, 0.7)
        for typical in (
            rng.uniform(0, 1.7) ** 2,
            *rng.uniform([0, 1, 1.5, 1, 1, 2], [1.2, 4, 3, 2, 2.5, 4]).tolist(),
        ):
            height = height - typical * np.exp(
                0.4 * smooth_noise(4) if len(layers) < 2 else 0.15 * smooth_noise(8)
            )
            layers.append((height + 0.5).clip(0, 1) * outside)
        sheets = (1.2 - 6 * np.abs(smooth_noise(4))).clip(0, 1) if rng.random() < 0.5 else 0
        membranes = np.maximum(sheets, (2 * smooth_noise(2) - rng.uniform(1, 5)).clip(0, 1)) * (
            outside > 0.99
        )
        vessels = tubes(4, rng.uniform(0.05, 0.25)) * (-3 * piece.level).clip(0, 1) * (piece.height < 4)
        spots = (smooth_noise(rng.choice([2, 4])) - rng.uniform(0.8, 2.2)).clip(0, 1) * (rng.random() < 0.3)
        lesions = np.maximum((3 * spots).clip(0, 1), _confluent(piece, rng)) * _clear_of_cortex(piece, rng)
        spaces = (
            tubes(2, rng.uniform(0.05, 0.3)) * piece.fraction([T.WHITE, T.STRIATUM]) * (rng.random() < 0.3)
        )
        # A T1w scan shows the choroid plexus faintly, away from the walls.
        ventricle = piece.classes[..., T.VENTRICLE]
        plexus = (rng.uniform(2, 5) * (piece.level + 0.85)).clip(0, 1) * (3 * blur(ventricle, 1) - 1.5).clip(
            0, 1
        )
        return cls(layers, membranes, vessels, lesions, _bands(piece, rng), spaces, plexus * ventricle)


def _confluent(piece: Piece, rng: np.random.Generator) -> Floats:
    """Lesions that spread from the ventricles' walls, around the caudate and up to the cortex."""
    if rng.random() < 0.55:
        return np.zeros_like(piece.level)
    closeness = np.log(blur(piece.classes[..., T.VENTRICLE], rng.uniform(2.5, 5)) + 1e-4)
    patchy = closeness + 1.2 * noise(rng, 4, closeness.shape) - 8 * blur(piece.fraction(NUCLEI[1:]), 3)
    return ((patchy - rng.uniform(-4.5, -1.5)) * rng.uniform(0.4, 1.5)).clip(0, 1)


def _clear_of_cortex(piece: Piece, rng: np.random.Generator) -> Floats:
    """Lesions spare a thin layer of fibres under the cortex, but not beside the caudate."""
    inner = blur(piece.fraction([T.WHITE, T.VENTRICLE, T.STRIATUM]), rng.uniform(0.7, 1.5))
    return (4 * inner - 3).clip(0, 1) * piece.classes[..., T.WHITE]


def _bands(piece: Piece, rng: np.random.Generator) -> Floats:
    """Wet white matter along the ventricles and beyond their horns, which is as thin as a sulcus."""
    shape = piece.level.shape
    if rng.random() < 0.3 or piece.prior[..., T.VENTRICLE].max() < 0.002:
        return np.zeros_like(piece.level)
    expected = blur(piece.prior[..., T.VENTRICLE], rng.uniform(0.5, 2))
    near = (np.log(expected + 1e-6) - rng.uniform(-7, -3) + noise(rng, 4, shape)).clip(0, 1)
    form = rng.integers(3)
    if form == 1:  # the middle of the white matter there runs along the ventricle's wall
        near *= (-laplace(blur(piece.classes[..., T.WHITE], 1.8)) * rng.uniform(10, 30)).clip(0, 1)
    elif form == 2:
        near *= (1.2 - np.abs(noise(rng, 8, shape)) / rng.uniform(0.1, 0.5)).clip(0, 1)
    return near * _clear_of_cortex(piece, rng) * np.float32(rng.uniform(0.4, 1))
