import numpy as np
from numpy.testing import assert_allclose

from bids_fil.image.grid import Volume
from bids_fil.measures.volumes import expected_volumes
from tests.numerics import OBLIQUE, probabilities_from


def test_a_volume_is_the_weighted_integral_of_the_probability():
    rng = np.random.default_rng(0)
    dense, weights = rng.dirichlet([0.3] * 4, OBLIQUE.shape), rng.integers(2, size=OBLIQUE.shape).astype("f4")
    found = expected_volumes(probabilities_from(dense, OBLIQUE), Volume(weights, OBLIQUE), 6)
    assert_allclose(found, [*3 * np.tensordot(weights, dense, 3), 0, 0], rtol=1e-4)
