import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from tests.observations import observation_of


@given(centre=st.tuples(*[st.integers(0, 6)] * 3))
def test_halving_averages_neighbours_and_keeps_the_planes_through_the_centre(centre):
    image = np.random.default_rng(0).random((9, 8, 7))
    whole = observation_of(image, centre)
    halved = whole.halved()
    expected = image
    for axis in range(3):
        expected = ndimage.convolve1d(expected, [0.25, 0.5, 0.25], axis, mode="nearest")
    kept = tuple(slice(at % 2, None, 2) for at in centre)
    assert_allclose(halved.to_volume(halved.values[:, 0]).data, expected[kept], atol=0.02)
    assert_allclose(halved.points, whole.points.reshape(*image.shape, 3)[kept].reshape(-1, 3))


def test_halving_neither_spreads_nor_fills_missing_values():
    image = np.ones((8, 8, 8))
    image[:3] = np.nan
    halved = observation_of(image, (0, 0, 0)).halved()
    assert_array_equal(halved.to_volume(halved.values[:, 0]).data.round(4), image[::2, ::2, ::2])
