"""Train the tissue network on simulated scans of labelled anatomies."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial

import numpy as np

from bids_fil.image.smooth import blur
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.network.optimise import Batch, optimise
from bids_fil.tissue import context
from bids_fil.tissue.classes import BrainClass
from tools.acquire import draw_contrasts
from tools.anatomy import SIZE, Anatomy
from tools.drawn_fit import simulate

_DILATIONS = (1, 1, 2, 4, 2, 1)
_SCORED = np.pad(np.ones((SIZE - 4,) * 3, np.float32), 2, constant_values=0.1)


def untrained() -> Network:
    return Network.start(context.FEATURES, _DILATIONS, context.OUTPUTS, np.random.default_rng(0))


def trained(
    start: Network, anatomies: Sequence[Anatomy], steps: int, pace: float, progress: Callable[[float], None]
) -> Network:
    """``pace`` scales the learning rates. ``steps`` is the seed too, so that stages see other batches."""
    network = deepcopy(start)
    optimise(network, partial(_batch, anatomies), steps, steps, progress, pace)
    return network


def _batch(anatomies: Sequence[Anatomy], rng: np.random.Generator) -> Batch:
    contrasts = draw_contrasts(rng)
    piece = anatomies[int(rng.integers(len(anatomies)))].cut(min(c.misfit for c in contrasts), rng)
    target = piece.target()
    # A run leaves out the voxels far from the brain.
    brain = target[..., : BrainClass.OUTSIDE].sum(axis=-1)
    near = blur(brain, context.REACH) > context.NEAR_BRAIN * np.exp(rng.normal(0, 0.7))
    features, target, weights = simulate(piece, contrasts, rng)[near.ravel()], target[near], _SCORED[near]
    return Batch(
        Nodes.of(near), features, lambda logits: (context.softmax(logits) - target) * weights[:, None]
    )
