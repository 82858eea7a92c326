import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.compiled.vector import (
    LANES,
    WIDE,
    fast_exp,
    lerp,
    load,
    load_wide,
    repeat,
    single,
    store,
    sum_lanes,
)
from bids_fil.image.resample import pad_channels


@numba.njit
def arithmetic(data, out):
    first, second = load(data, 1), load(data, 6)
    store(out, 1, repeat(2) + (first - second) * lerp(first, second, 0.25))
    return sum_lanes(first)


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_lanes_compute_as_numpy_does_at_any_offset(dtype):
    data, out = np.array([9, 255, 3, 128, 7, 9, 1, 200, 5, 64], dtype), np.zeros(6, np.float32)
    first, second = data[1:5].astype(float), data[6:].astype(float)
    assert arithmetic(data, out) == first.sum()
    assert_allclose(out, [0, *(2 + (first - second) * (0.75 * first + 0.25 * second)), 0])


@pytest.mark.parametrize("data", [np.zeros(12), np.zeros(24, np.float32)[::2]], ids=["float64", "strided"])
def test_arrays_that_would_be_misread_do_not_compile(data):
    with pytest.raises(numba.TypingError):
        arithmetic(data, np.zeros(6, np.float32))


@pytest.mark.parametrize("channels", [1, 4, 7, 8])
def test_padding_appends_the_fewest_zeros(channels):
    padded = pad_channels(np.ones((2, 3, channels), np.uint8))
    assert padded.dtype == np.uint8
    assert padded.shape[-1] % LANES == 0
    assert padded.shape[-1] - channels < LANES
    assert_array_equal(padded[1, 2], np.arange(padded.shape[-1]) < channels)


@numba.njit
def exp(x):
    return sum_lanes(fast_exp(single(x)))


@numba.njit
def with_numbers(data, out):
    lanes = load_wide(data, 0)
    store(out, 0, max(600 / lanes - 1, 3.25))
    return sum_lanes(lanes)


def test_numbers_fill_every_lane_and_bytes_are_rounded():
    data, out = np.linspace(3, 250, WIDE, dtype=np.float32), np.zeros(WIDE, np.uint8)
    assert with_numbers(data, out) == pytest.approx(data.sum())
    assert_array_equal(out, np.rint(np.maximum(600 / data - 1, 3.25)))


def test_fast_exp_is_as_accurate_as_it_claims():
    x = np.linspace(-60, 0, 5001, dtype=np.float32)
    assert_allclose([exp(value) for value in x], np.exp(x.astype(float)), rtol=1e-5)


@pytest.mark.parametrize("x", [-61, -1e30, -np.inf])
def test_fast_exp_does_not_underflow(x):
    assert_allclose(exp(np.float32(x)), np.exp(-60), rtol=1e-5)
