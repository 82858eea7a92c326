"""Measure head motion by the ghosts that it leaves in the white matter.

Lines of k-space that were read in another pose add faint copies of every edge, displaced along the axis of
phase encoding. So the texture of the white matter can be predicted from the edges that lie further along
that axis. Noise and lesions make texture too, but none that such edges predict.
"""

from __future__ import annotations

import math

import numpy as np

from bids_fil.image.grid import Array, Floats
from bids_fil.image.resample import bounding_box, sample_grid
from bids_fil.image.smooth import blur, smooth
from bids_fil.labelling.fitted import FittedScans
from bids_fil.tissue.classes import T, view
from bids_fil.tissue.classify import classify

# Lengths are in working voxels, of about 1 mm.
_FINE, _COARSE = 1.0, 3.0  # texture is what lies between two Gaussians
_LAGS = np.r_[-20:-4:2, 6:22:2]  # nearer edges show in the texture without any motion
_BLOCK = 8  # predictions are learned on the black blocks of a chessboard and tried on the white, and so back
_RIDGE = 0.05
_ANATOMY = 0.06  # of the texture's variance; in still heads the axes differ by up to this
_FEWEST, _MOST = 8_000, 30_000  # voxels of white matter
_THICK = 1.2  # of `Observation.blurs`: along an axis with voxels over 2.6 mm, interpolation is the texture
_LEAST_STEP = 0.2  # of the white matter's intensity


def measure_motion(fitted: FittedScans) -> float:
    """Return the ghosts' amplitude in percent of the step from grey to white matter, in the set's worst scan.

    That is NaN if no scan has enough white matter, and two axes with fine voxels.
    """
    observation, fit = fitted.observation, fitted.fit
    coarse = observation.every_second()
    white = coarse.to_volume(classify(coarse, fitted.template, fit, view([T.WHITE]))[:, 0])
    deep = sample_grid(smooth(white, 2.0), observation.grid).data > 0.9
    found = []
    for values, blurs, means in zip(
        fit.without_bias(observation).T, observation.blurs, fit.mixture.means.T, strict=True
    ):
        image = observation.to_volume(np.ascontiguousarray(values), np.nan).data
        where, axes = deep & ~np.isnan(image), np.flatnonzero(blurs < _THICK)
        if len(axes) > 1 and np.count_nonzero(where) > _FEWEST:
            box = bounding_box(where, _LAGS.max() + 4)
            step = max(abs(means[T.WHITE] - means[T.CORTEX]), _LEAST_STEP * abs(means[T.WHITE]))
            found.append(100 * ghost_amplitude(np.nan_to_num(image[box]), where[box], axes) / float(step))
    return max(found, default=math.nan)


def ghost_amplitude(image: Floats, even: Array, axes: Array) -> float:
    """Return the root mean square of the ghosts in an image, ``even`` being where its anatomy is so.

    Anatomy predicts a little of the texture along every axis, so the axis that predicts least is the zero.
    """
    voxels = np.flatnonzero(even)
    voxels = voxels[:: len(voxels) // _MOST + 1]
    inside, weights = image * even, even.astype(np.float32)
    fine, coarse = (blur(inside, s).take(voxels) / blur(weights, s).take(voxels) for s in (_FINE, _COARSE))
    low, high = np.percentile(fine - coarse, [10, 90])
    spread = (high - low) / 2.56  # the standard deviation, but for vessels and lesions
    texture = (fine - coarse).clip(-3 * spread, 3 * spread)

    edges = blur(image, _FINE)
    edges -= blur(edges, _COARSE)
    places = np.array(np.unravel_index(voxels, image.shape))
    places -= np.median(places, axis=1, keepdims=True).astype(int)
    # A turn moves each part of the head otherwise, so each octant has a prediction of its own.
    octants, colours = [1, 2, 4] @ (places > 0), (places // _BLOCK).sum(axis=0) % 2
    shares = [_predicted_share(_edges_along(edges, voxels, axis), texture, octants, colours) for axis in axes]
    excess = np.ptp(shares)
    # An excess that anatomy could give too counts in part, as in a Wiener filter.
    return float(spread * np.sqrt(excess) * excess**2 / (excess**2 + _ANATOMY**2))


def _edges_along(edges: Floats, voxels: Array, axis: int) -> Floats:
    """Return a row for each voxel: the edges at each lag, and their slopes, which shift a copy sideways."""
    strides = [stride // edges.itemsize for stride in edges.strides]
    lagged = voxels[:, None] + _LAGS * strides.pop(axis)
    slopes = [edges.take(lagged + s, mode="clip") - edges.take(lagged - s, mode="clip") for s in strides]
    return np.hstack([edges.take(lagged, mode="clip"), *slopes])


def _predicted_share(design: Floats, texture: Floats, octants: Array, colours: Array) -> float:
    """Return the squared correlation of the texture with its cross-validated ridge regression."""
    predicted = np.zeros(len(texture))
    for octant, colour in np.ndindex(8, 2):
        known, tried = ((octants == octant) & (colours == c) for c in (colour, 1 - colour))
        rows = design[known].astype(np.float64)
        gram = rows.T @ rows
        gram += np.eye(len(gram)) * (_RIDGE * gram.diagonal().mean() + 1e-12)
        predicted[tried] = design[tried] @ np.linalg.solve(gram, rows.T @ texture[known])
    norms = np.linalg.norm(predicted) * np.linalg.norm(texture)
    return float(max(predicted @ texture, 0) / (norms + 1e-12)) ** 2
