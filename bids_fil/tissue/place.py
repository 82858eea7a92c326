"""Find the head: the affine that the fit of the tissue model starts from."""

from __future__ import annotations

from scipy.ndimage import distance_transform_edt

from bids_fil.image.grid import Volume
from bids_fil.register.affine import Placement, find_affine
from bids_fil.tissue.classes import GREY, WHITE, T, view
from bids_fil.tissue.template import Template

# Bone and air are one class: kept apart, they let the template grow until its scalp lies in the air.
_PLACING_VIEW = view(GREY, WHITE, [T.VENTRICLE], [T.CSF], [T.BONE, T.AIR], [T.SOFT])


def place(scan: Volume, template: Template) -> Placement:
    cranium = template.closeness
    distance = distance_transform_edt(cranium.data < 0.5, cranium.grid.spacing)
    return find_affine(template.view_at(_PLACING_VIEW, 4), distance, scan)
