"""The two borders of the cortex, on slices that are enlarged enough to judge them."""

from __future__ import annotations

import numpy as np

from bids_fil.image.grid import Array
from bids_fil.labelling.cortex import Cortex, Ribbon
from bids_fil.report.slices import AXIAL, CORONAL, SAGITTAL, Box, Slice, outline

BORDER_COLOURS = {"white": "#ffe14d", "pial": "#ff4d4d"}
_WIDTH = 0.42  # of the brain's length, without the margin
# Each view's centre, as fractions of the way through the cortex to the right, the front and the top.
_VIEWS = [
    (AXIAL, (0.27, 0.45, 0.82)),  # the central sulcus
    (CORONAL, (0.75, 0.58, 0.38)),  # the insula
    (CORONAL, (0.5, 0.14, 0.45)),  # the calcarine sulci
    (SAGITTAL, (0.22, 0.62, 0.33)),  # the temporal pole
]
_IN_PLANE = 0.15  # mm


def border_views(cortex: Cortex, ribbon: Ribbon, pixels: int) -> list[tuple[Slice, Array, Array]]:
    """Return each view with its intensities, and its borders numbered as in `BORDER_COLOURS`."""
    low, high = ribbon.points.min(axis=0), ribbon.points.max(axis=0)
    half, grey = _WIDTH * (high - low).max() / 2, cortex.spread(ribbon.fractions).data
    ends = ribbon.points + ribbon.normals * ribbon.thickness[:, None]
    views = []
    for plane, fractions in _VIEWS:
        centre = low + np.array(fractions) * (high - low)
        view = Slice(cortex.scan.grid, Box(centre - half, centre + half), plane, centre[plane.normal], pixels)
        white, within = view.interpolated(ribbon.white) / 255, view.interpolated(grey)
        # Where two banks touch, only the ends of their profiles show the border between them.
        pial = outline(white + within > 0.5) | view.dots(ends, _IN_PLANE)
        borders = np.select([outline(white > 0.5), pial], [1, 2]) * (within > 0.1)
        views.append((view, view.interpolated(cortex.scan.data), borders))
    return views
