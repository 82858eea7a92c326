"""Whole heads that went through the real fit, with the tissue that the networks should find in them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.image.resample import grid_points, sample, to_bytes
from bids_fil.image.smooth import blur
from bids_fil.io.read import read_scan
from bids_fil.io.scan import Scan
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import register_coarsely
from bids_fil.network.network import Network
from bids_fil.tissue.classes import BrainClass
from bids_fil.tissue.classify import intensities
from bids_fil.tissue.context import describe, near_template
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.observation import HALVING, Observation
from bids_fil.tissue.prior import FINAL_PRIOR_BLUR, prior_at
from bids_fil.tissue.template import Template
from tools.acquire import Contrast, acquire
from tools.anatomy import Anatomy
from tools.noise import noise
from tools.surroundings import Surroundings

_DEEP = [BrainClass.DEEP_GREY, BrainClass.PALLIDUM, BrainClass.VENTRICLE]


@dataclass(frozen=True, eq=False)
class KnownHead:
    observation: Observation
    fit: Fit
    target: Array  # uint8 255ths of the networks' outputs, for each voxel of ``observation``

    @classmethod
    def of(cls, fitted: FittedScans, target: Volume) -> KnownHead:
        """``target`` is uint8, in the first scan's world, and zero where it is not known."""
        rows = sample(target, fitted.observation.points) + np.float32(0.499)
        return cls(replace(fitted.observation), fitted.fit, rows.astype(np.uint8))

    def coarse(self, template: Template) -> Quarry:
        """Return the head as the coarse network meets it."""
        halved, target = self.observation.halved(), self.observation.to_volume(self.target)
        averaged = sample(Volume(blur(target.data, HALVING), target.grid), halved.points)
        return Quarry.of(halved, template, self.fit, to_bytes(averaged / np.float32(255)))

    def fine(self, template: Template, coarse: Network) -> Quarry:
        """Return the head as the fine network meets it."""
        warp = register_coarsely(coarse, self.observation, template, self.fit).warp
        return Quarry.of(replace(self.observation), template, replace(self.fit, warp=warp), self.target)


@dataclass(frozen=True, eq=False)
class Quarry:
    """A head that pieces are cut from."""

    observation: Observation  # the voxels near the brain, without their bias
    fit: Fit
    target: Array
    centres: Array  # flat indices, among which deep structures count more

    @classmethod
    def of(cls, observation: Observation, template: Template, fit: Fit, target: Array) -> Quarry:
        near = np.flatnonzero(near_template(observation, template, fit))
        inside, target = observation.only(near), target[near]
        brain, deep = target[:, : BrainClass.OUTSIDE].sum(axis=1), target[:, _DEEP].sum(axis=1)
        centres = np.append(inside.voxels[brain > 127][::11], inside.voxels[deep > 127])
        values = intensities(inside, template, fit, FINAL_PRIOR_BLUR)
        return cls(replace(inside, values=values), fit, target, centres)

    def cut(self, template: Template, size: int, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        """Return a cube's mask, turned or mirrored, and the features and the target of its true voxels."""
        observation, shape = self.observation, self.observation.grid.shape
        centre = np.array(np.unravel_index(rng.choice(self.centres), shape))
        corner = (centre - size // 2).clip(0, np.array(shape) - size)
        ranges = (np.arange(at, at + size)[:: rng.choice([-1, 1])] for at in corner)
        order = rng.permutation(3)
        voxels = np.ravel_multi_index(np.ix_(*ranges), shape).transpose(order)
        rows = np.searchsorted(observation.voxels, voxels).clip(0, len(observation.voxels) - 1)
        mask = observation.voxels[rows] == voxels
        piece = observation.only(rows[mask])
        prior = prior_at(piece, slice(None), template, self.fit.warp.inverse(), FINAL_PRIOR_BLUR)
        features = describe(piece.values, prior, self.fit.mixture, piece.tempering, piece.blurs[:, order])
        return mask, features, self.target[rows[mask]] / np.float32(255)


def labelled_head(fitted: FittedScans, anatomy: Anatomy) -> KnownHead:
    return KnownHead.of(
        fitted, Volume(to_bytes(anatomy.as_it_is().target()), anatomy.grid).moved(anatomy.affine)
    )


def simulated_heads(
    anatomy: Anatomy, sets: Sequence[Sequence[Contrast]], template: Template, rng: np.random.Generator
) -> Iterator[KnownHead]:
    """Age an anatomy, scan it in each set of contrasts, and fit the tissue model as a run does."""
    head = anatomy.aged(rng)
    around, target = Surroundings.draw(head, rng), Volume(to_bytes(head.target()), anatomy.grid)
    rim = Volume(head.height + 0.5 * noise(rng, 4, head.height.shape) - rng.uniform(0, 2.5), anatomy.grid)
    for contrasts in sets:
        stripped_at = rim if rng.random() < 0.35 else None
        scans = [_as_stored(acquire(head, around, one, rng).scan, stripped_at, rng) for one in contrasts]
        with suppress(InputError):  # a run would refuse it too
            yield KnownHead.of(prepare(scans, template), target)


def _as_stored(scan: Volume, rim: Volume | None, rng: np.random.Generator) -> Scan:
    """Give a scan a bias field, strip it where ``rim`` is positive, and now and then clip it."""
    points = grid_points(scan.grid)
    waves = np.cos(points * np.float32(np.pi / 150) + rng.uniform(0, 2 * np.pi, 3).astype(np.float32))
    data = np.abs(scan.data.ravel()) * np.exp(waves @ rng.normal(0, 0.1, 3).astype(np.float32))
    if rim:
        data[~(sample(rim, points) < 0)] = 0
    if rng.random() < 0.12:
        data = np.minimum(data, np.percentile(data[data > 0], rng.uniform(97, 99.5)))
    return read_scan(nib.Nifti1Image(data.reshape(scan.grid.shape), scan.grid.affine))
