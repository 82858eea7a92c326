"""Train the tissue networks on pieces of scans whose tissue is known."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial

import numpy as np

from bids_fil.image.grid import Array, Floats
from bids_fil.image.smooth import blur
from bids_fil.network.network import Network
from bids_fil.network.nodes import Nodes
from bids_fil.network.optimise import Batch, optimise
from bids_fil.tissue import context
from bids_fil.tissue.classes import BrainClass
from bids_fil.tissue.template import Template
from tools.acquire import draw_contrasts
from tools.anatomy import SIZE, Anatomy
from tools.drawn_fit import simulate
from tools.fitted_heads import Quarry

# A cube's mask, and the features and the target of its true voxels.
Source = Callable[[np.random.Generator], tuple[Array, Floats, Floats]]

_DILATIONS = (1, 1, 2, 4, 2, 1)
_SCORED = np.pad(np.ones((SIZE - 4,) * 3, np.float32), 2, constant_values=0.1)


def untrained() -> Network:
    return Network.start(context.FEATURES, _DILATIONS, context.OUTPUTS, np.random.default_rng(0))


def trained(
    start: Network,
    sources: Sequence[tuple[float, Source]],
    steps: int,
    pace: float,
    progress: Callable[[float], None],
) -> Network:
    """Each source comes with its share of the batches."""
    shares = np.array([share for share, _ in sources])

    def batch(rng: np.random.Generator) -> Batch:
        mask, features, target = sources[rng.choice(len(sources), p=shares / shares.sum())][1](rng)
        weights = _SCORED[mask][:, None]
        return Batch(Nodes.of(mask), features, lambda logits: (context.softmax(logits) - target) * weights)

    network = deepcopy(start)
    optimise(network, batch, steps, steps, progress, pace)
    return network


def drawn(anatomies: Sequence[Anatomy]) -> Source:
    def cut(rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        contrasts = draw_contrasts(rng)
        piece = anatomies[int(rng.integers(len(anatomies)))].cut(min(c.misfit for c in contrasts), rng)
        target = piece.target()
        return np.ones(target.shape[:3], bool), simulate(piece, contrasts, rng), target.reshape(SIZE**3, -1)

    return cut


def quarried(quarries: Sequence[Quarry], template: Template) -> Source:
    return lambda rng: quarries[int(rng.integers(len(quarries)))].cut(template, SIZE, rng)


def near_brain(source: Source) -> Source:
    """Leave out the voxels far from the brain, as a run does for the fine network."""
    return partial(_near_brain, source)


def _near_brain(source: Source, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
    mask, features, target = source(rng)
    brain = np.zeros(mask.shape, np.float32)
    brain[mask] = target[:, : BrainClass.OUTSIDE].sum(axis=1)
    near = blur(brain, context.REACH) > context.NEAR_BRAIN * np.exp(rng.normal(0, 0.7))
    return mask & near, features[near[mask]], target[near[mask]]
