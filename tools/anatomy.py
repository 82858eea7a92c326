"""A labelled, stripped T1w scan, taken apart so that pieces of it can be rendered in other contrasts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import bounding_box, grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.labelling.fitted import FittedScans
from bids_fil.tissue.classes import T
from bids_fil.tissue.template import SCALE
from tools.noise import noise

SIZE = 28  # voxels along each edge of a piece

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
_HULL = 7.0  # mm; the skull bridges clefts up to twice as wide
_LEAST_PRIOR = np.array([0.3, 0.01, *[0.001] * 3, 0.1, 0.01, 0.01, 0.3, 0.3, 0.3, 0.1], np.float32)
_STEPS = grid_points(Grid((SIZE,) * 3, np.eye(4))) - SIZE // 2


@dataclass(frozen=True, eq=False)
class Piece:
    """Each array begins with three axes of `SIZE` voxels."""

    classes: Floats  # the manual labels' share of the classes up to CSF, which is all outside the brain
    level: Floats  # the T1w intensity: -1 in fluid, 0 in cortex, 1 in white matter, linear between
    height: Floats  # mm above the brain's hull
    prior: Floats


@dataclass(frozen=True, eq=False)
class Anatomy:
    classes: Array  # uint8, in units of 1 / SCALE
    prior: Array  # likewise
    maps: Floats  # level and height
    shrinking: Floats  # a displacement that widens sulci and ventricles
    centres: Array  # flat indices, among which deep structures and the ventricles' walls count more

    @classmethod
    def of(cls, fitted: FittedScans, manual: Volume) -> Anatomy:
        observation, fit = fitted.observation, fitted.fit
        points, shape = grid_points(observation.grid), observation.grid.shape
        labels = LabelProbabilities.certain(manual.data, manual.grid).sample(points)[0][:, 0].reshape(shape)
        tissue = np.full(shape, T.CORTEX, np.uint8)
        for kind, numbers in _CLASSES.items():
            tissue[np.isin(labels, numbers)] = kind
        fluid, grey, white = fit.mixture.means[[T.VENTRICLE, T.CORTEX, T.WHITE], 0]
        above = (
            observation.to_volume(fit.corrected(observation.values, observation.points)[:, 0], np.nan).data
            - grey
        )
        level = np.nan_to_num(above / np.where(above > 0, white - grey, grey - fluid), nan=-1)
        inverse = fit.warp.inverse()(points)
        prior = np.rint(sample(fitted.template.volume, inverse)).reshape(*shape, -1)
        hull = distance_transform_edt(distance_transform_edt(tissue == T.CSF) <= _HULL) > _HULL
        height = blur(distance_transform_edt(~hull) - distance_transform_edt(hull), 1.0)
        wet = blur(np.clip(-level, 0, 1) * hull, 2.0)
        box = bounding_box(hull, 12)
        deep = np.isin(tissue[box], [T.STRIATUM, T.THALAMUS, T.PALLIDUM, T.VENTRICLE])
        deep |= (tissue[box] == T.WHITE) & (prior[box][..., T.VENTRICLE] > 0.01 * SCALE)
        return cls(
            np.eye(prior.shape[-1], dtype=np.uint8)[tissue[box]] * np.uint8(SCALE),
            prior[box].astype(np.uint8),
            np.stack([level, height, 0 * level, 0 * level], axis=-1)[box].astype(np.float32),
            np.stack([*np.gradient(wet), 0 * wet], axis=-1)[box].astype(np.float32),
            np.concatenate([np.flatnonzero(hull[box])[::7], np.flatnonzero(deep)]),
        )

    def cut(self, misfit: float, rng: np.random.Generator) -> Piece:
        """Cut a piece anywhere; half of the time turned, scaled and aged, which also blurs it a little."""
        grid = Grid(self.maps.shape[:3], np.eye(4))

        def at(data: Array, points: Floats) -> Floats:
            return sample(Volume(data, grid), points).reshape(SIZE, SIZE, SIZE, -1)

        rotation = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
        if altered := rng.random() < 0.5:
            rotation = (
                rotation @ Rotation.from_quat(rng.standard_normal(4)).as_matrix() * rng.uniform(0.8, 1.2)
            )
        points = (_STEPS @ rotation + np.unravel_index(rng.choice(self.centres), grid.shape)).astype(
            np.float32
        )
        expected = points
        if altered:
            points = points + at(self.shrinking, points).reshape(-1, 4)[:, :3] * np.float32(
                rng.uniform(0, 16)
            )
        # The template fits a new scan, above all one of little contrast, less well than it fits this one.
        maps, error = at(self.maps, points), rng.uniform(0.3, 1) * misfit
        drift = np.stack([noise(rng, 8, SIZE).ravel() for _ in range(3)], axis=1)
        # Where fluid looks like cortex, the template's layer of it stays, and the brain comes out too small.
        outward = np.stack([slope.ravel() for slope in np.gradient(maps[..., 1])], axis=1) @ rotation
        outward *= np.exp(-0.5 * (maps[..., 1].reshape(-1, 1) / 10) ** 2) * rng.normal(0.7, 1)
        prior = at(self.prior, expected + error * (0.7 * drift + outward)) + _LEAST_PRIOR
        classes = at(self.classes, points)[..., : T.CSF + 1] / np.float32(SCALE)
        return Piece(classes, maps[..., 0], maps[..., 1], prior / np.float32(SCALE))
