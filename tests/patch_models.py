"""Random patch models, and the same read back with plain NumPy."""

import numpy as np

from bids_fil.corrector import corrector as correct
from bids_fil.fil.layout import FRACTION_UNIT, JACOBIAN_UNIT, Layout
from bids_fil.fil.patches import BASIS_STEP, COUPLING_STEP, Bases, Encoder, PatchModel
from bids_fil.network.network import Network

TISSUES = 3
MIRROR = np.array([0, 2, 1, 4, 3, 5, 6], np.uint16)


def random_layout(size, mirrored):
    """Return a layout with holes."""
    used = np.random.default_rng(0).random((2 if mirrored else 4, 3, 3)) < 0.8
    return Layout((4 * size, 3 * size, 3 * size), size, np.argwhere(used).astype(np.int16), mirrored)


def random_model(layout, most_latents=3):
    """Return a model whose patches have from no latent and one class upward."""
    rng = np.random.default_rng(1)
    ranks = rng.integers(most_latents + 1, size=len(layout))

    def integers(reach, count):
        return rng.integers(-round(reach), round(reach) + 1, count).astype(np.int8)

    def bases(count):
        classes = [np.sort(rng.permutation(count)[: rng.integers(count) + 1]) for _ in ranks]
        sizes = [(rank + 1) * len(some) * layout.size**3 for rank, some in zip(ranks, classes, strict=True)]
        return Bases.pack(classes, [integers(1 / BASIS_STEP, size) for size in sizes])

    pairs = sum(rank * ranks[row[row >= 0]].sum() for rank, row in zip(ranks, layout.neighbours, strict=True))
    encoder = Encoder(layout, ranks.astype(np.uint8), bases(TISSUES), integers(0.2 / COUPLING_STEP, pairs))
    return PatchModel(encoder, bases(len(MIRROR)))


def random_corrector():
    rng = np.random.default_rng(0)
    profiles = rng.random((len(MIRROR), correct.TISSUES), np.float32)
    return correct.Corrector(profiles, Network.start(correct.FEATURES, (1, 2), 1, rng))


def random_tissue(shape, seed=2):
    rng = np.random.default_rng(seed)
    fractions = rng.dirichlet([0.5] * TISSUES, shape) * FRACTION_UNIT
    fractions[:, :2] = 0  # outside the field of view
    jacobians = rng.uniform(0.2, 1.2, (*shape, 1)) * JACOBIAN_UNIT
    return np.concatenate([fractions, jacobians], axis=-1).astype(np.uint8)


def boxes(layout):
    return [tuple(slice(start, start + layout.size) for start in corner) for corner in layout.corners]


def read_bases(bases, encoder):
    """Yield each patch's classes, and its basis as (latents + 1, classes, voxels)."""
    classes, weights = bases.classes, bases.weights
    for count, rank in zip(bases.class_counts.tolist(), encoder.ranks.tolist(), strict=True):
        own, classes = np.split(classes, [count])
        basis, weights = np.split(weights, [(rank + 1) * count * encoder.layout.size**3])
        yield own, basis.reshape(rank + 1, count, -1) * BASIS_STEP


def neighbours_latents(layout, latents, patch):
    """Join the (samples, rank) arrays of a patch's neighbours. Across the midline, paired samples swap."""
    swapped = np.arange(len(latents[patch])) ^ 1
    others = [other for other in layout.neighbours[patch] if other >= 0]
    return np.hstack(
        [latents[patch][:, :0], *(latents[o][swapped] if o == patch else latents[o] for o in others)]
    )


def prior_means(encoder, latents):
    """Yield each patch's (samples, rank) prior means."""
    coupling = encoder.coupling
    for patch, rank in enumerate(encoder.ranks.tolist()):
        around = neighbours_latents(encoder.layout, latents, patch)
        own, coupling = np.split(coupling, [around.shape[1] * rank])
        yield around @ own.reshape(around.shape[1], rank) * COUPLING_STEP
