import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bids_fil.compiled.decorators import kernel, share_of


@kernel
def count_visits(part, visits):
    for n in share_of(part, len(visits)):
        if visits[n] < 0:
            raise ValueError("negative")
        visits[n] += 1


@pytest.fixture(params=[1, numba.config.NUMBA_NUM_THREADS], scope="module", autouse=True)
def threads(request):
    before = numba.get_num_threads()
    numba.set_num_threads(request.param)
    yield
    numba.set_num_threads(before)


@given(st.integers(0, 100))
def test_a_kernel_visits_each_index_once_on_any_number_of_threads(length):
    visits = np.zeros(length, np.int64)
    count_visits(visits)
    assert_array_equal(visits, np.ones(length))


@pytest.mark.parametrize("place", range(0, 40, 7))
def test_an_error_in_any_part_reaches_the_caller(place):
    visits = np.zeros(40, np.int64)
    visits[place] = -1
    with pytest.raises(ValueError, match="negative"):
        count_visits(visits)
