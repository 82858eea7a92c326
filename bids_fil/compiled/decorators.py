"""How every numba kernel is compiled."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

from bids_fil.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

Number = Any  # a scalar in a kernel, of whatever width numba infers

# All of fast-math but the promise of no NaN and no infinity: NaN marks missing data.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
}


def kernel(function: Function) -> Function:
    """Compile a function whose ``prange`` loops run on all threads.

    Sums go through an array with a row for each outer index, never through a ``prange``
    reduction, so that results do not depend on the number of threads. numba takes the arrays that
    a loop uses to be distinct: once one is reshaped for writing, the loop must use that view alone.
    """
    loops_only = {
        "prange": True,
        **dict.fromkeys(
            ["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil"], False
        ),
        "fusion": False,
    }
    parallel = numba.core.cpu.ParallelOptions(loops_only)
    return _compiled(function, parallel=parallel)


def serial(function: Function) -> Function:
    """Compile a function that runs on the calling thread, without the interpreter's lock."""
    return _compiled(function)


def thread_pool() -> ThreadPoolExecutor:
    """Return as many workers as a kernel has threads. A kernel that a worker calls stays on its thread."""
    return ThreadPoolExecutor(numba.get_num_threads(), initializer=numba.set_num_threads, initargs=(1,))


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return _compiled(function, forceinline=True)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)
