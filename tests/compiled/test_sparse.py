import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bids_fil.compiled.sparse import COPIED, PACKED, append_nonzero, copy_run
from bids_fil.compiled.vector import load_like, repeat_eight


@numba.njit
def append(data, values, places, end, shift):
    return append_nonzero(load_like(data, 0, repeat_eight(0)), values, places, end, shift)


@numba.njit
def copy(values, places, start, to_values, to_places, to, shift):
    copy_run(values, places, start, to_values, to_places, to, shift)


def lists(length):
    return np.full(length, 99, np.float32), np.full(length, 99, np.uint8)


def test_every_pattern_of_zeros_is_packed_in_order_and_nothing_before_it_changes():
    for pattern in np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1):
        data, (values, places) = (
            pattern * np.array([1, -2, 3, 4, 1e-30, 6, 7, 8], np.float32),
            lists(3 + PACKED),
        )
        end = append(data, values, places, 3, 16)
        assert_array_equal(values[:end], [99, 99, 99, *data[data != 0]])
        assert_array_equal(places[:end], [99, 99, 99, *16 + np.flatnonzero(data)])


@given(start=st.integers(0, 20), to=st.integers(0, 20), shift=st.integers(0, 200))
def test_a_run_is_copied_with_shifted_places(start, to, shift):
    source, found, expected = (np.arange(40, dtype="f4") / 3, np.arange(40, dtype="u1")), lists(40), lists(40)
    copy(*source, start, *found, to, shift)
    expected[0][to : to + COPIED] = source[0][start : start + COPIED]
    expected[1][to : to + COPIED] = source[1][start : start + COPIED] + shift
    assert_array_equal(found, expected)
