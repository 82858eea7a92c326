"""The size and proportions of a head, from the template's warp. They need no skull, and no whole brain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from bids_fil.image.grid import Array, Grid
from bids_fil.image.resample import grid_points
from bids_fil.measures.tissue_maps import FORAMEN_MAGNUM
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import GREY, WHITE, view
from bids_fil.tissue.template import Template

_CRANIUM_PER_HULL = 1.008  # the mean ratio in whole heads; docs/quality.md has its test


class HeadShape(NamedTuple):
    size: float  # mm3: an estimate of the intracranial volume
    proportions: Array  # along each voxel axis, the head's length over that of an average head of this size


def head_shape(template: Template, warp: Warp, grid: Grid) -> HeadShape:
    """The size is that of the brain's convex hull, which rests on the crowns of the gyri.

    Wider sulci and ventricles leave the hull as it is. Where the scan has no data, the template fills in.
    """
    solid = template.view_at(view(GREY + WHITE), 4)
    points = grid_points(solid.grid, np.flatnonzero(solid.data > 0.5))
    points = points[points[:, 2] > FORAMEN_MAGNUM]
    warped = warp(points).astype(np.float64)
    to_template = np.linalg.lstsq(warped - warped.mean(axis=0), points - points.mean(axis=0))[0].T
    lengths = grid.spacing / np.linalg.norm(to_template @ grid.affine[:3, :3], axis=0)
    return HeadShape(_CRANIUM_PER_HULL * ConvexHull(warped).volume, lengths / np.cbrt(lengths.prod()))
