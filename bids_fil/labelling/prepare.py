"""From scans to a fitted head: the part of labelling that needs no patch model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_fil.image.grid import Affine, Floats, Volume, transform_points
from bids_fil.io.scan import Scan
from bids_fil.labelling import quality
from bids_fil.model.arrays import pack_arrays, unpack_arrays
from bids_fil.progress import Progress, silent
from bids_fil.register.affine import Placement
from bids_fil.register.rigid import align_rigid
from bids_fil.register.warp import Warp
from bids_fil.tissue.bias import SPACING
from bids_fil.tissue.classes import Tissue
from bids_fil.tissue.fit import Fit, classify, fit_head, place
from bids_fil.tissue.intensity import Intensities, normalise
from bids_fil.tissue.mixture import Mixture
from bids_fil.tissue.observation import Observation, observe
from bids_fil.tissue.template import Template
from bids_fil.version import __version__

_FIELD_STEP = np.float32(1 / 64)  # mm
_ALIGNED = 0.6  # mm, at the corners of the field of view


@dataclass(frozen=True, eq=False)
class Head:
    """A set of scans with the tissue model fitted to them."""

    scans: Sequence[Scan]
    template: Template
    motions: Sequence[Affine]  # from the first scan's world to each scan's
    offsets: Sequence[float]  # the intensity of each scan that the bias field leaves as it is
    placement: Placement
    seen: Observation
    fit: Fit

    @cached_property
    def matches(self) -> list[float]:
        return quality.matches(self)

    def fractions(self) -> Floats:
        """Return a row of class fractions for each voxel of ``seen``."""
        return classify(self.seen, self.template, self.fit, np.eye(len(Tissue), dtype=np.float32))

    def to_bytes(self) -> bytes:
        """Pack all that was estimated, for `prepare` to take up again."""
        fit, placement = self.fit, self.placement
        steps = np.rint(fit.warp.field.data[..., :3] / _FIELD_STEP).astype(np.int16).transpose(3, 0, 1, 2)
        return pack_arrays(
            {
                "key": np.frombuffer(_key(self.scans, self.template), np.uint8),
                "motions": np.array(self.motions),
                "placement": np.append(placement.affine, [placement.information, placement.coverage]),
                "affine": fit.warp.after,
                "field": np.diff(steps, prepend=np.int16(0)),  # small differences compress well
                "log_gains": np.array([gain.data for gain in fit.log_gains]),
                "means": fit.mixture.means,
                "variances": fit.mixture.variances,
                "weights": fit.mixture.weights,
            },
            quick=True,
        )


def prepare(
    scans: Sequence[Scan], template: Template, stored: bytes = b"", progress: Progress = silent
) -> Head:
    """Align the scans with each other and fit the tissue model, unless ``stored`` holds that already."""
    saved = _unpack(stored, _key(scans, template))
    levelled = [normalise(scan.volume) for scan in scans]
    if saved:
        motions, (*affine, information, coverage) = list(saved["motions"]), saved["placement"]
        placement = Placement(np.reshape(affine, (4, 4)), information, coverage)
    else:
        progress("finding the head", 0.0)
        placement = place(levelled[0].volume, template)
        quality.check_placement(scans[0], placement)
        motions = [np.eye(4), *(_align(levelled[0].volume, other.volume) for other in levelled[1:])]
    aligned = [_moved(scan, motion) for scan, motion in zip(levelled, motions, strict=True)]
    seen = observe(aligned, placement.affine, template)
    quality.check_observed(scans, seen)
    offsets = [scan.offset for scan in levelled]
    del levelled, aligned
    if not saved:
        progress("classifying and registering", 0.1)
        fit = fit_head(seen, template, placement.affine)
        # Rounded as it is stored, so that training gives the same model with and without the shortcut.
        fit = replace(fit, warp=fit.warp.with_field(np.rint(fit.warp.field.data / _FIELD_STEP) * _FIELD_STEP))
    else:
        field = np.zeros((*template.coarse.grid.shape, 4), np.float32)
        field[..., :3] = saved["field"].cumsum(axis=-1).transpose(1, 2, 3, 0) * _FIELD_STEP
        fit = Fit(
            Warp(Volume(field, template.coarse.grid), np.eye(4), saved["affine"]),
            Mixture(saved["means"], saved["variances"], saved["weights"]),
            tuple(Volume(gain, seen.grid.with_spacing(SPACING)) for gain in saved["log_gains"]),
        )
    head = Head(scans, template, motions, offsets, placement, seen, fit)
    quality.check_match(head)
    return head


def _align(first: Volume, other: Volume) -> Affine:
    """Scans on one grid that are found as good as aligned were aligned on purpose, and stay as they are."""
    motion = align_rigid(first, other)
    if first.grid.shape == other.grid.shape and np.allclose(first.grid.affine, other.grid.affine, atol=1e-3):
        corners = first.grid.corners
        if np.linalg.norm(transform_points(motion, corners) - corners, axis=1).mean() < _ALIGNED:
            return np.eye(4)
    return motion


def _moved(scan: Intensities, motion: Affine) -> Intensities:
    return replace(scan, volume=scan.volume.moved(np.linalg.inv(motion).astype(np.float64)))


def _key(scans: Sequence[Scan], template: Template) -> bytes:
    """A stored preparation is only a shortcut: one of another release is recomputed."""
    geometry = [np.round(scan.grid.affine, 4).tolist() for scan in scans]
    return repr((__version__, template.classes_digest, [scan.digest for scan in scans], geometry)).encode()


def _unpack(stored: bytes, key: bytes) -> dict[str, np.ndarray]:
    try:
        arrays = unpack_arrays(stored)
    except ValueError:
        return {}
    return arrays if "key" in arrays and arrays["key"].tobytes() == key else {}
