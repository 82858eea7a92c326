"""The prior of the mixture: the warped template, at the observed voxels."""

from __future__ import annotations

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.image.grid import Array, Floats
from bids_fil.image.resample import apply_matrix, interpolate, matrix32
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import T, Tissue
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import GRID, SCALE, Template

# The chance that skull stripping leaves a voxel of each class in.
KEPT = np.array([*[0.999] * T.VENTRICLE, 0.98, 0.5, 0.1, 0.03, 0.03], np.float32)
FINAL_PRIOR_BLUR = 0.02


def prior_at(
    observation: Observation, rows: slice, template: Template, points_to_template: Warp, prior_blur: float
) -> Floats:
    """Return (n, classes) probabilities. ``prior_blur`` is the weight of the blurred template in them."""
    points = points_to_template(observation.points[rows])
    out = np.empty((len(points), len(Tissue)), np.float32)
    chances = np.stack([KEPT, 1 - KEPT]) if observation.stripped else np.ones((2, len(Tissue)), np.float32)
    to_sharp, to_wide = matrix32(GRID.inverse), matrix32(template.wide.grid.inverse)
    prior_blur = float(prior_blur)  # an integer would compile the kernel again
    _blend(
        template.data,
        to_sharp,
        template.wide.data,
        to_wide,
        points,
        prior_blur,
        chances,
        observation.removed[rows],
        out,
    )
    return out


@kernel
def _blend(
    part: Part,
    sharp: Array,
    to_sharp: Floats,
    wide: Floats,
    to_wide: Floats,
    points: Floats,
    prior_blur: float,
    chances: Floats,
    removed: Array,
    out: Floats,
) -> None:
    """Mix both templates, weigh each class by its chance of being kept or removed, and normalise."""
    classes = out.shape[1]
    own, other = np.float32((1 - prior_blur) / SCALE), np.float32(prior_blur)
    blurred = np.empty(classes, np.float32)
    for n in share_of(part, len(points)):
        x, y, z = apply_matrix(to_sharp, points[n, 0], points[n, 1], points[n, 2])
        interpolate(sharp, x, y, z, out, n * classes)
        x, y, z = apply_matrix(to_wide, points[n, 0], points[n, 1], points[n, 2])
        interpolate(wide, x, y, z, blurred, 0)
        total = np.float32(1e-12)
        for k in range(classes):
            out[n, k] = (own * out[n, k] + other * blurred[k]) * chances[np.int64(removed[n]), k]
            total += out[n, k]
        for k in range(classes):
            out[n, k] /= total
