"""One session's scans, classified on their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Affine, Array, Floats, Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.smooth import blur
from bids_fil.io.array_store import ArrayStore
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.labelling.stored_fit import pack_fit
from bids_fil.longitudinal.identity import folding_pattern
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN, HAS_DATA, BrainClass, T, view
from bids_fil.tissue.template import Template

_AROUND_BRAIN = 3.0  # voxels of blur; the skull slides against the brain, and so says nothing of it
_NEAR = 0.03  # of the blurred brain. With the rim that `align` leaves out, the whole outer surface remains


@dataclass(frozen=True, eq=False)
class Visit:
    """The subject's space has the template's pose and the person's size, so it is no session's own."""

    name: str  # for messages
    grid: Grid  # the working grid
    pose: Affine  # rigid, from the subject's space to the scan's world
    blur: Array  # of the first scan, as in `Observation`
    extent: Array  # the brain's lowest and highest corner in the subject's space
    store: ArrayStore

    @classmethod
    def of(cls, fitted: FittedScans, registered: RegisteredTissue, store: ArrayStore) -> Visit:
        brain = _brain_points(fitted.template)
        pose = _rigid_fit(brain, own := registered.warp(brain))
        posed = (own - pose[:3, 3]) @ pose[:3, :3]
        store["fit"] = np.frombuffer(pack_fit(fitted), np.uint8)
        store.update(registered.to_arrays())
        store["intensities"] = _intensities(fitted, registered)
        store["pattern"] = folding_pattern(registered, fitted.template)
        observation, extent = fitted.observation, np.array([posed.min(axis=0), posed.max(axis=0)])
        return cls(fitted.scans[0].name, observation.grid, pose, observation.blurs[0], extent, store)

    @property
    def thickness(self) -> float:
        """Of its slices, in working voxels of about 1 mm."""
        return float(np.sqrt(1 + 4 * self.blur.max() ** 2))

    @property
    def stored_fit(self) -> bytes:
        return self.store["fit"].tobytes()

    @property
    def pattern(self) -> Floats:
        return self.store["pattern"]

    @property
    def intensities(self) -> Volume:
        """The first scan without its bias, near 1 in the brain, and NaN where it is not to be matched."""
        return Volume(self.store["intensities"], self.grid)

    @property
    def power(self) -> float:
        """To which its intensities are raised to have the contrast of the other sessions."""
        return float(self._own["power"])

    def keep_power(self, power: float) -> None:
        self._own["power"] = np.array(power)

    @property
    def warp(self) -> Warp:
        """From the subject's space to the scan's world, as far as `align` has found it."""
        return Warp.from_arrays(self._own)

    def keep_field(self, displacement: Volume) -> None:
        self._own.update(Warp(displacement, np.eye(4), self.pose).to_arrays())

    def aligned_pose(self, template: Template) -> Affine:
        """Return the rigid part of `warp`, which is more exact than ``pose``."""
        brain = _brain_points(template)
        return _rigid_fit(brain, self.warp(brain))

    @property
    def registered(self) -> RegisteredTissue:
        return RegisteredTissue.from_arrays(self.store)

    @property
    def _own(self) -> ArrayStore:
        return ArrayStore(self.store.folder / "own")


def _brain_points(template: Template) -> Floats:
    points = grid_points(template.wide.grid)
    return points[sample(template.coarse, points) @ view(BRAIN)[:, 0] > 0.5]


def _rigid_fit(source: Array, target: Array) -> Affine:
    start, end = source.mean(axis=0, dtype=float), target.mean(axis=0, dtype=float)
    rotation = Rotation.align_vectors(target - end, source - start)[0]
    return from_matvec(rotation.as_matrix(), end - rotation.apply(start))


def _intensities(fitted: FittedScans, registered: RegisteredTissue) -> Floats:
    observation, tissue = fitted.observation, registered.brain_view.data
    values = fitted.fit.without_bias(observation)[:, 0]
    values[observation.clipped[:, 0]] = np.nan
    values /= np.abs(fitted.fit.mixture.means[[T.CORTEX, T.WHITE], 0]).mean()
    near = blur(tissue[..., HAS_DATA] - tissue[..., BrainClass.OUTSIDE], _AROUND_BRAIN) > _NEAR * 255
    return np.where(near, observation.to_volume(values, np.nan).data, np.float32(np.nan))
