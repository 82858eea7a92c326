from itertools import compress

import numpy as np
import pytest

from bids_fil.simulate.latents import draw_latents
from tests.patch_models import prior_means, random_layout, random_model


def test_drawn_latents_scatter_around_their_prior_means_by_the_temperature():
    encoder, rng = random_model(random_layout(2, False)).encoder, np.random.default_rng(0)
    last = encoder.layout.cells.sum(axis=1) % 2 == 1  # drawn after all their neighbours
    gaps, means = [], []
    for _ in range(60):
        own = [
            rows[:, :rank] for rows, rank in zip(draw_latents(encoder, 0.5, rng), encoder.ranks, strict=True)
        ]
        for latents, mean in compress(zip(own, prior_means(encoder, own), strict=True), last):
            gaps.extend((latents - mean).ravel())
            means.extend(mean.ravel())
    assert np.std(gaps) == pytest.approx(0.5, rel=0.07)
    assert abs(np.corrcoef(gaps, means)[0, 1]) < 0.1
