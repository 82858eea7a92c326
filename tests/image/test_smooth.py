import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from bids_fil.image.grid import Volume
from bids_fil.image.smooth import blur, gaussian_taps, smooth, smooth_bytes
from tests.numerics import centred


@given(st.floats(0.15, 12))
def test_taps_have_the_mean_and_variance_of_the_gaussian(sigma):
    taps = gaussian_taps(sigma)
    offsets = np.arange(len(taps)) - len(taps) // 2
    assert taps.min() > 0
    assert_array_equal(taps, taps[::-1])
    assert taps.sum() == pytest.approx(1)
    assert taps @ offsets**2 == pytest.approx(sigma**2, rel=0.06)


@given(
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    channels=st.sampled_from([(), (1,), (3,), (8,)]),
    sigma=st.tuples(*[st.floats(0, 4)] * 3),
)
def test_blur_matches_scipy_even_where_the_taps_outreach_the_array(shape, channels, sigma):
    data = expected = np.random.default_rng(0).random(shape + channels)
    for axis in range(3):
        expected = ndimage.convolve1d(expected, gaussian_taps(sigma[axis]), axis, mode="nearest")
    assert_allclose(blur(data, np.array(sigma)), expected, atol=1e-5)


def test_blur_overwrites_what_its_output_held():
    data = np.random.default_rng(0).random((4, 5, 6, 4), np.float32)
    out = np.full_like(data, np.nan)
    blur(data, 1.0, out)
    assert_array_equal(out, blur(data, 1.0))


def test_smoothing_is_in_millimetres():
    spacing = np.array([1, 2, 4.0])
    data = np.zeros((21, 15, 9))
    data[10, 7, 4] = 1
    spread = smooth(Volume(data, centred(data.shape, spacing)), 3.0).data
    expected = ndimage.gaussian_filter(data, 3 / spacing)
    assert_allclose(spread, expected, atol=0.02 * expected.max())


@given(shape=st.tuples(*[st.integers(1, 9)] * 3), channels=st.sampled_from([(), (8,)]), sigma=st.floats(0, 3))
def test_bytes_are_smoothed_as_floats_are_and_rounded(shape, channels, sigma):
    volume = Volume(
        np.random.default_rng(0).integers(256, size=shape + channels, dtype=np.uint8), centred(shape)
    )
    found = smooth_bytes(volume, sigma).data
    assert found.dtype == np.uint8
    assert_allclose(found, smooth(volume, sigma).data, atol=0.501)
