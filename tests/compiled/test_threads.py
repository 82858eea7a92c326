import threading

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bids_fil.compiled.threads import fill_planes, fill_rows, parallel_map, together


@pytest.fixture
def two_threads():
    if numba.config.NUMBA_NUM_THREADS < 2:
        pytest.skip("needs two cores")
    before = numba.get_num_threads()
    numba.set_num_threads(2)
    yield
    numba.set_num_threads(before)


@given(st.lists(st.integers()))
def test_results_come_in_the_order_of_the_items(items):
    assert parallel_map(str, iter(items)) == [str(item) for item in items]


@given(length=st.integers(0, 50), size=st.integers(1, 60))
def test_every_row_is_filled_from_its_own_run(length, size):
    source = np.arange(3 * length).reshape(length, 3)
    assert_array_equal(fill_rows(np.full_like(source, -1), lambda rows: 2 * source[rows], size), 2 * source)


def test_planes_that_are_larger_than_a_run_are_filled_too():
    assert fill_planes(np.zeros((3, 600, 600), bool), lambda planes: True).all()


@pytest.mark.usefixtures("two_threads")
def test_jobs_run_at_once_and_keep_their_own_kernels_to_one_thread():
    both, before = threading.Barrier(2, timeout=60), numba.get_num_threads()

    def job():
        both.wait()
        return numba.get_num_threads()

    assert together(job, job) == [1, 1]
    assert numba.get_num_threads() == before


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("on_caller", [True, False])
def test_an_error_reaches_the_caller_once_no_work_is_running(error, on_caller):
    both, ended, before = threading.Barrier(2, timeout=60), [], numba.get_num_threads()

    def job():
        both.wait()
        if (threading.current_thread() is threading.main_thread()) == on_caller:
            raise error
        threading.Event().wait(0.05)
        ended.append(True)

    with pytest.raises(error):
        together(job, job)
    assert ended == [True]
    assert numba.get_num_threads() == before
