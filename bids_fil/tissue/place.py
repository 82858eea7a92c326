"""Find the head: the affine that the fit of the tissue model starts from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy.ndimage import distance_transform_edt

from bids_fil.image.grid import Affine, Array, Volume
from bids_fil.image.resample import grid_points
from bids_fil.register.affine import Placement, find_affine
from bids_fil.tissue.classes import GREY, WHITE, T, view
from bids_fil.tissue.template import Template

# Bone and air are one class: kept apart, they let the template grow until its scalp lies in the air.
_PLACING_VIEW = view(GREY, WHITE, [T.VENTRICLE], [T.CSF], [T.BONE, T.AIR], [T.SOFT])
_HALF_CENTRE = 30  # mm from the brain's
_SMALL = 0.72  # of an adult's length


def place(scan: Volume, template: Template) -> Placement:
    return _place(scan, template.view_at(_PLACING_VIEW, 4), template.closeness.data >= 0.5, np.eye(4))


def place_small(scan: Volume, template: Template) -> Placement:
    """Look for a head of an infant's size, in which `place` would take the scalp for the brain."""
    shrink = np.diag([_SMALL, _SMALL, _SMALL, 1])
    return _place(scan, template.view_at(_PLACING_VIEW, 4), template.closeness.data >= 0.5, shrink)


def place_half(scan: Volume, template: Template, direction: Array) -> Placement:
    """Look for the half of a stripped brain that lies in a direction from its centre."""
    classes = template.view_at(_PLACING_VIEW, 4)
    half = (grid_points(classes.grid) @ direction > 0).reshape(classes.grid.shape)
    fractions = Volume(np.where(half[..., None], classes.data, _PLACING_VIEW[T.AIR]), classes.grid)
    centred = from_matvec(np.eye(3), -_HALF_CENTRE * direction)
    return _place(scan, fractions, half & (template.closeness.data >= 0.5), centred)


def _place(scan: Volume, classes: Volume, cranium: Array, start: Affine) -> Placement:
    """``start`` takes the template to the expected size, with the centre of what is sought at zero."""
    classes = classes.moved(start)
    found = find_affine(classes, distance_transform_edt(~cranium, classes.grid.spacing), scan)
    return replace(found, affine=found.affine @ start)
