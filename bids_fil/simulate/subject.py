"""Draw a new head, with its true labels, from a model."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_fil.fil.decode import decode, reconstruct
from bids_fil.image.grid import Array, Grid, Volume
from bids_fil.image.resample import grid_points, pad_channels, sample
from bids_fil.model.model import Model
from bids_fil.register.warp import Warp
from bids_fil.simulate.latents import draw_latents
from bids_fil.simulate.render import smooth_random_field
from bids_fil.tissue.classes import BRAIN_VIEW, OUTSIDE, T, Tissue
from bids_fil.tissue.template import GRID

_TEMPERATURE = 0.6  # at 1, the edges of the patches show
_AROUND = np.vstack([np.eye(3), -np.eye(3)]).astype(np.float32) * 0.8  # mm; smooths what is left of them
_BENDS = ((20.0, 2.0), (7.0, 0.8))  # mm: the smoothness and the size of each part of the random warp


@dataclass(frozen=True, eq=False)
class Subject:
    fractions: Volume  # uint8, one-hot classes of `Tissue`
    labels: Volume  # the model's own numbers


def draw_subject(model: Model, rng: np.random.Generator) -> Subject:
    """Draw latents from the random field, decode them, and bend and turn the result at random."""
    label_model = model.label_model
    latents = draw_latents(label_model.patches.encoder, _TEMPERATURE, rng)
    decoded = decode(label_model.patches, latents, label_model.mirror, label_model.grid)
    points = _random_warp(rng)(grid_points(GRID))
    prior = sample(model.template.volume, points)
    near = np.flatnonzero(prior[:, T.SOFT] + prior[:, T.AIR] < 250)
    labels = np.zeros(len(points), np.uint16)
    labels[near] = decoded.sample(points[near], _AROUND)[0][:, 0]

    # A region takes the tissue that it mostly lies on, so that the scans show exactly the true labels.
    tissue = np.zeros((*label_model.grid.shape, BRAIN_VIEW.shape[1]), np.float32)
    reconstruct(label_model.patches.encoder, latents, tissue)
    own, size = decoded.labels[..., 0].ravel(), len(label_model.mirror)
    views = np.array([np.bincount(own, tissue[..., c].ravel(), size) for c in range(tissue.shape[-1] - 1)])
    priors = np.array([np.bincount(labels[near], prior[near, t], size) for t in Tissue])
    classes = ((priors + 1) * BRAIN_VIEW[:, views.argmax(axis=0)]).argmax(axis=0)
    outside = np.array(OUTSIDE)[prior[:, list(OUTSIDE)].argmax(axis=1)]
    tissues = np.where(labels > 0, classes[labels], outside).reshape(GRID.shape)
    return Subject(
        Volume(np.eye(len(Tissue), dtype=np.uint8)[tissues], GRID), Volume(labels.reshape(GRID.shape), GRID)
    )


def _random_warp(rng: np.random.Generator) -> Warp:
    """From the subject's world to the template's."""
    grid: Grid = GRID.with_spacing(4.0)
    displacement: Array = np.sum(
        [size * smooth_random_field(grid, sigma, 3, rng).data for sigma, size in _BENDS], axis=0
    )
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(rng.normal(0, 3, 3), degrees=True).as_matrix() * rng.uniform(
        1, 1.06, 3
    )
    return Warp(Volume(pad_channels(displacement), grid), affine, np.eye(4)).unfolded()
