"""Train the tissue network on simulated scans of labelled anatomies."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from bids_fil.image.grid import Floats
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.network.optimise import Batch, optimise
from bids_fil.tissue import context
from bids_fil.tissue.classes import BRAIN_VIEW, SULCAL_FLUID, BrainClass, T
from bids_fil.tissue.mixture import Mixture, class_weights
from bids_fil.tissue.observation import tempering_of
from bids_fil.tissue.prior import KEPT
from tools.acquire import CONTRASTS, Contrast, Surroundings, acquire
from tools.anatomy import SIZE, Anatomy, Piece
from tools.noise import noise

_DILATIONS = (1, 1, 2, 4, 2, 1)
_NODES = Nodes.of(np.ones((SIZE,) * 3, bool))
_SCORED = np.pad(np.ones((SIZE - 4,) * 3, np.float32), 2, constant_values=0.1).reshape(-1, 1)


def train_tissue_network(
    anatomies: Sequence[Anatomy], steps: int, progress: Callable[[float], None]
) -> Network:
    network = Network.start(context.FEATURES, _DILATIONS, context.OUTPUTS, np.random.default_rng(0))
    optimise(network, partial(_batch, anatomies), steps, 0, progress)
    return network


def simulate(piece: Piece, contrasts: Sequence[Contrast], rng: np.random.Generator) -> Floats:
    """Return the features of a set of scans of the piece."""
    around, stripped = Surroundings.draw(piece, rng), rng.random() < 0.3
    channels = [acquire(piece, around, contrast, stripped, rng) for contrast in contrasts]
    values = np.stack([c.image.ravel() for c in channels], axis=1)
    prior = _misled(piece.prior, around.bands, rng).reshape(SIZE**3, -1)
    if stripped:
        removed = (piece.height + 0.5 * noise(rng, 4, SIZE) > rng.uniform(0, 2.5)).ravel()
        values[removed] = np.nan
        prior = prior * np.where(removed[:, None], 1 - KEPT, KEPT)
    prior = prior / (prior @ np.ones((prior.shape[1], 1), np.float32))
    mixture = Mixture(
        np.column_stack([c.means for c in channels]),
        np.column_stack([c.variances for c in channels]),
        class_weights(),
    )
    blurs = np.array([c.blur for c in channels])
    return context.describe(values, prior, mixture, tempering_of(blurs), blurs)


def _misled(prior: Floats, bands: Floats, rng: np.random.Generator) -> Floats:
    """The mixture takes bright white matter for cortex, and registration pulls the template's onto it."""
    moved = (gaussian_filter(bands, 1.5) * rng.uniform(0, 1.5)).clip(0, 0.7) * prior[..., T.WHITE]
    prior = prior.copy()
    prior[..., T.WHITE] -= moved
    prior[..., T.CORTEX] += moved
    return prior


def _target(piece: Piece) -> Floats:
    classes = piece.classes.reshape(SIZE**3, -1)
    target = classes @ BRAIN_VIEW[: T.CSF + 1]
    cortices = [BrainClass.CORTEX, BrainClass.CEREBELLUM]
    folded = target[:, cortices] * (-piece.level).clip(0, 1).reshape(-1, 1)
    target[:, cortices] -= folded
    target[:, SULCAL_FLUID] = folded.sum(axis=1)
    return target


def _batch(anatomies: Sequence[Anatomy], rng: np.random.Generator) -> Batch:
    chosen = rng.choice(len(CONTRASTS), 1 + (rng.random() < 0.12), False, [c.share for c in CONTRASTS])
    contrasts = [CONTRASTS[n] for n in chosen.tolist()]
    piece = anatomies[int(rng.integers(len(anatomies)))].cut(min(c.misfit for c in contrasts), rng)
    features, target = simulate(piece, contrasts, rng), _target(piece)
    return Batch(_NODES, features, lambda logits: (context.softmax(logits) - target) * _SCORED)
