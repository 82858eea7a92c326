"""A labelled, stripped T1w scan, taken apart so that it can be aged and rendered in other contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import bounding_box, grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.labelling.fitted import FittedScans
from bids_fil.tissue.classes import BRAIN_VIEW, GREY, SULCAL_FLUID, BrainClass, T
from bids_fil.tissue.template import SCALE
from tools.noise import noise

SIZE = 28  # voxels along each edge of a piece
NUCLEI = [T.STRIATUM, T.THALAMUS, T.PALLIDUM]

# Neuromorphometrics' numbers. Its other regions are cortex, and 0 is outside.
_CLASSES = {
    T.CEREBELLUM: (38, 39, 71, 72, 73),
    T.STRIATUM: (23, 30, 36, 37, 57, 58),
    T.THALAMUS: (59, 60),
    T.PALLIDUM: (55, 56),
    T.WHITE: (44, 45, 63, 64, 69),
    T.STEM: (35, 40, 41, 61, 62),
    T.VENTRICLE: (4, 11, 15, 49, 50, 51, 52),
    T.CSF: (0, 42, 43, 46),
}
_PUTAMEN, _LIMBIC = (57, 58), (31, 32, 47, 48)
_HULL = 7.0  # mm; the skull bridges clefts up to twice as wide
_SCALP = 22  # voxels around the hull
_LEAST_PRIOR = np.array([0.3, 0.01, *[0.001] * 3, 0.1, 0.01, 0.01, 0.3, 0.3, 0.3, 0.1], np.float32)
_STEPS = grid_points(Grid((SIZE,) * 3, np.eye(4))) - SIZE // 2


@dataclass(frozen=True, eq=False)
class Piece:
    """A cube of 1 mm voxels. Each array begins with its three axes."""

    classes: Floats  # the manual labels' fractions of the classes up to CSF, which is all outside the brain
    level: Floats  # the T1w intensity: -1 in fluid, 0 in cortex, 1 in white matter, linear between
    height: Floats  # mm above the brain's hull
    back: Floats  # rises from 0 to 1 towards the back of the putamen, and is 0 elsewhere
    prior: Floats

    def fraction(self, classes: Sequence[T]) -> Floats:
        return self.classes @ np.isin(np.arange(T.CSF + 1), classes).astype(np.float32)

    def target(self) -> Floats:
        """Return what the tissue network should give, with its outputs as the last axis."""
        target = self.classes @ BRAIN_VIEW[: T.CSF + 1]
        wet = (-self.level).clip(0, 1)
        target[..., SULCAL_FLUID] = 0
        for cortex in BrainClass.CORTEX, BrainClass.CEREBELLUM:
            target[..., SULCAL_FLUID] += target[..., cortex] * wet
            target[..., cortex] *= 1 - wet
        return target


@dataclass(frozen=True, eq=False)
class Anatomy:
    classes: Array  # uint8, in units of 1 / SCALE
    prior: Array  # likewise
    maps: Floats  # level, height and back, as in `Piece`, and a channel of padding
    centres: Array  # flat indices, among which deep structures and the ventricles' walls count more

    @classmethod
    def of(cls, fitted: FittedScans, manual: Volume) -> Anatomy:
        observation, fit = fitted.observation, fitted.fit
        points, shape = grid_points(observation.grid), observation.grid.shape
        labels = LabelProbabilities.certain(manual.data, manual.grid).sample(points)[0][:, 0].reshape(shape)
        class_of = np.full(max(labels.max(), 255) + 1, T.CORTEX, np.uint8)
        for kind, numbers in _CLASSES.items():
            class_of[list(numbers)] = kind
        tissue = class_of[labels]
        fluid, grey, white = fit.mixture.means[[T.VENTRICLE, T.CORTEX, T.WHITE], 0]
        above = observation.to_volume(fit.without_bias(observation)[:, 0], np.nan).data - grey
        level = np.nan_to_num(above / np.where(above > 0, white - grey, grey - fluid), nan=-1)
        in_template = fit.warp.inverse()(points)
        prior = np.rint(sample(fitted.template.volume, in_template)).reshape(*shape, -1)
        hull = distance_transform_edt(distance_transform_edt(tissue == T.CSF) <= _HULL) > _HULL
        height = blur(distance_transform_edt(~hull) - distance_transform_edt(hull), 1.0)
        putamen, forward = np.isin(labels, _PUTAMEN), in_template[:, 1].reshape(shape)
        back = putamen * np.interp(forward, np.percentile(forward[putamen], [10, 90]), [1, 0])
        box = bounding_box(hull, _SCALP)
        deep = np.isin(tissue[box], [*NUCLEI, T.VENTRICLE]) | np.isin(labels[box], _LIMBIC)
        deep |= (tissue[box] == T.WHITE) & (prior[box][..., T.VENTRICLE] > 0.01 * SCALE)
        maps = level, height, blur(back, 0.6), np.zeros(shape)
        return cls(
            np.eye(prior.shape[-1], dtype=np.uint8)[tissue[box]] * np.uint8(SCALE),
            prior[box].astype(np.uint8),
            np.stack([one[box] for one in maps], axis=-1, dtype=np.float32),
            np.concatenate([np.flatnonzero(hull[box])[::7], np.flatnonzero(deep)]),
        )

    @property
    def grid(self) -> Grid:
        """Its world is the voxels' indices."""
        return Grid(self.maps.shape[:3], np.eye(4))

    def cut(self, misfit: float, rng: np.random.Generator) -> Piece:
        """Cut a piece anywhere; half of the time turned, scaled and aged, which also blurs it a little."""
        shape, rotation = (SIZE,) * 3, np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
        if altered := rng.random() < 0.5:
            rotation = (
                rotation @ Rotation.from_quat(rng.standard_normal(4)).as_matrix() * rng.uniform(0.8, 1.2)
            )
        centre = np.unravel_index(rng.choice(self.centres), self.grid.shape)
        points = (_STEPS @ rotation + centre).astype(np.float32)
        piece = self._piece(points, points)
        # The template fits a new scan, above all one of little contrast, less well than it fits this one.
        drift = np.stack([noise(rng, 8, shape).ravel() for _ in range(3)], axis=1)
        # Where fluid looks like cortex, the template's layer of it stays, and the brain comes out too small.
        outward = _slopes(piece.height) @ rotation
        outward *= np.exp(-0.5 * (piece.height.reshape(-1, 1) / 10) ** 2) * rng.normal(0.7, 1)
        expected = points + rng.uniform(0.3, 1) * misfit * (0.7 * drift + outward)
        return self._piece(points + _wasting(piece, rng) @ rotation if altered else points, expected)

    def _piece(self, points: Floats, expected: Floats) -> Piece:
        """The template is taken from ``expected``."""

        def at(data: Array, where: Floats) -> Floats:
            return sample(Volume(data, self.grid), where).reshape(SIZE, SIZE, SIZE, -1)

        level, height, back, _ = np.moveaxis(at(self.maps, points), -1, 0).copy()
        prior = at(self.prior, expected) + _LEAST_PRIOR
        classes = at(self.classes, points)[..., : T.CSF + 1] / np.float32(SCALE)
        return Piece(classes, level, height, back, prior / np.float32(SCALE))


def _wasting(piece: Piece, rng: np.random.Generator) -> Floats:
    """Return steps that widen the sulci, and make grey matter thicker or thinner than the template's."""
    wet = blur((-piece.level).clip(0, 1) * (piece.height < 0), 2.0)
    grey = blur(piece.fraction(GREY), 1.5)
    return _slopes(wet * np.float32(rng.uniform(0, 12)) + grey * np.float32(rng.uniform(-1.8, 1.8)))


def _slopes(volume: Array) -> Floats:
    return np.stack([slope.ravel() for slope in np.gradient(volume)], axis=1)
