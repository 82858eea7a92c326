"""Draw the latents of a head that does not exist."""

import numpy as np

from bids_fil.compiled.decorators import serial
from bids_fil.fil.crf import prior_means
from bids_fil.fil.encode import SWEEPS
from bids_fil.fil.patches import Encoder, PackedCrf
from bids_fil.image.grid import Array, Floats


def draw_latents(encoder: Encoder, temperature: float, rng: np.random.Generator) -> Floats:
    """Draw the latents of a new head from the random field, by Gibbs sampling."""
    layout = encoder.layout
    latents = encoder.zero_latents(2 if layout.mirrored else 1)
    for patches in layout.groups(by_colour=True) * SWEEPS:
        noise = rng.standard_normal((len(patches), *latents.shape[1:]), np.float32) * np.float32(temperature)
        _draw(encoder.crf, patches, noise, latents)
    return latents


@serial
def _draw(crf: PackedCrf, patches: Array, noise: Floats, latents: Floats) -> None:
    for index, patch in enumerate(patches):
        means = prior_means(crf, patch, latents)
        for n in range(means.shape[0]):
            for k in range(means.shape[1]):
                latents[patch, n, k] = means[n, k] + noise[index, n, k]
