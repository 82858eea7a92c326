"""One session's part of the picture in which a person's sessions stand side by side."""

from __future__ import annotations

import base64
import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from bids_fil.image.grid import transform_points
from bids_fil.image.resample import sample
from bids_fil.labelling.result import Labelling
from bids_fil.report.figure import window_of
from bids_fil.report.slices import AXIAL, CORONAL, SAGITTAL

PIXELS = 280  # edge of a tile
# Each view's centre and width, in mm. The sessions share a space that has the template's pose.
VIEWS = (AXIAL, (0, 8, 8), 210), (CORONAL, (0, 8, 0), 170), (SAGITTAL, (-27, 8, 0), 210)


class Aligned(NamedTuple):
    title: str
    jpeg: bytes  # from `draw_aligned`

    @property
    def base64(self) -> str:
        return base64.b64encode(self.jpeg).decode("ascii")


def draw_aligned(labelling: Labelling) -> bytes:
    """Return a JPEG of the ventricles, both hippocampi and the left one, from top to bottom."""
    scan, tiles = labelling.scan.volume, []
    for plane, centre, width in VIEWS:
        offsets = np.linspace(-width / 2, width / 2, PIXELS)
        points = np.full((PIXELS, PIXELS, 3), centre, float)
        points[..., plane.across] += offsets
        points[..., plane.up] -= offsets[:, None]
        in_scan = transform_points(labelling.head.pose, points.reshape(-1, 3)).astype(np.float32)
        tiles.append(sample(scan, in_scan).reshape(PIXELS, PIXELS))
    window, buffer = window_of(scan.data, labelling.head.brain_mask), io.BytesIO()
    grey = np.interp(np.nan_to_num(np.vstack(tiles), nan=window[0]), window, (0, 255))
    Image.fromarray(grey.astype(np.uint8)).save(buffer, "JPEG", quality=85, optimize=True)
    return buffer.getvalue()
