import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import Volume
from bids_fil.register import membrane
from bids_fil.register.membrane import Membrane, Mismatch
from tests import numerics


@pytest.mark.parametrize("radius", [9, np.inf])
def test_a_step_ends_at_the_minimum_of_the_stated_energy(radius):
    rng, grid, spacing = np.random.default_rng(0), numerics.centred((10, 11, 12), 2.0), 2.0
    image, residual, weights = rng.random((3, *grid.shape), np.float32)
    weights = np.pad(weights[2:-2, 2:-2, 2:-2], 2)
    compartments = np.pad(rng.integers(3, size=(6, 7, 8), dtype=np.uint16), 2)
    start = np.pad(rng.normal(0, 0.1, (*grid.shape, 3)), [(0, 0)] * 3 + [(0, 1)]).astype(np.float32)
    slope = np.stack(np.gradient(image.astype(float), spacing), axis=-1)

    def energy(u):
        misfit = residual + (slope * (u - start[..., :3])).sum(axis=-1)
        stretch = sum((np.diff(u, axis=a) ** 2).sum() for a in range(3)) / spacing**2
        divergence = sum(np.gradient(u[..., a], spacing, axis=a) for a in range(3))
        members = np.stack([compartments == 1, compartments == 2]).astype(float)
        sizes = members.sum(axis=(1, 2, 3)) + membrane._SMALL / spacing**3
        outflow = (members * divergence).sum(axis=(1, 2, 3))
        freed = (outflow**2 / sizes).sum()  # at the best rates
        return (weights * misfit**2).sum() + stretch - freed

    field, movable = start.copy(), np.linalg.norm(numerics.positions(grid), axis=-1) < radius
    Membrane(Volume(compartments, grid), movable).improve(field, Mismatch(image, residual, weights), 600)

    found = field[..., :3].astype(float)
    assert_array_equal(field[~movable], start[~movable])
    assert energy(found) < energy(start[..., :3])
    for _ in range(5):
        nudge = rng.normal(0, 1e-3, found.shape) * movable[..., None]
        assert_allclose(energy(found + nudge), energy(found - nudge), atol=1e-5)
