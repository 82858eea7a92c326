"""From scans to a fitted tissue model: the part of labelling that needs no patch model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fil.checks.refusals import check_distortion, check_match, check_observed, check_placement
from bids_fil.image.grid import Affine, Volume, transform_points
from bids_fil.io.repair import repair_intensities
from bids_fil.io.scan import Scan
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.stored_fit import StoredFit, rounded_as_stored
from bids_fil.progress import Progress, silent
from bids_fil.register.rigid import align_rigid
from bids_fil.tissue.fit import fit_tissue_model
from bids_fil.tissue.intensity import Intensities, rescale
from bids_fil.tissue.observation import observe
from bids_fil.tissue.place import place
from bids_fil.tissue.template import Template

_ALIGNED = 0.6  # mm, at the corners of the field of view


def fit_scans(
    scans: Sequence[Scan], template: Template, stored: bytes = b"", progress: Progress = silent
) -> FittedScans:
    """Find the head, align the scans and fit the tissue model, unless ``stored`` holds that already."""
    scans = [repair_intensities(scan) for scan in scans]
    saved = StoredFit.unpack(stored, scans, template)
    rescaled = [rescale(scan.volume, scan.lesion) for scan in scans]
    if saved:
        placement, motions = saved.placement, saved.motions
    else:
        progress("finding the head", 0.0)
        placement = place(rescaled[0].volume, template)
        check_placement(scans[0], placement)
        motions = [np.eye(4), *(motion_between(rescaled[0].volume, other.volume) for other in rescaled[1:])]
    observation = observe(list(map(_moved, rescaled, motions)), placement.affine, template)
    check_observed(scans, observation)
    offsets = [scan.offset for scan in rescaled]
    del rescaled
    if saved:
        fit = saved.fit
    else:
        progress("classifying and registering", 0.1)
        fit = rounded_as_stored(fit_tissue_model(observation, template, placement.affine))
    fitted = FittedScans(scans, template, motions, offsets, placement, observation, fit)
    check_match(fitted)
    check_distortion(fitted)
    return fitted


def motion_between(first: Volume, other: Volume) -> Affine:
    """Scans on one grid that are found as good as aligned were aligned on purpose, and stay as they are."""
    motion = align_rigid(first, other)
    if first.grid.shape == other.grid.shape and np.allclose(first.grid.affine, other.grid.affine, atol=1e-3):
        corners = first.grid.corners
        if np.linalg.norm(transform_points(motion, corners) - corners, axis=1).mean() < _ALIGNED:
            return np.eye(4)
    return motion


def _moved(scan: Intensities, motion: Affine) -> Intensities:
    return replace(scan, volume=scan.volume.moved(np.linalg.inv(motion).astype(np.float64)))
