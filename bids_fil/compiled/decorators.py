"""How every numba kernel is compiled, and run on several threads.

numba's own ``prange`` takes several times as long to compile, and its threads spin while they wait.
"""

from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

import numba

from bids_fil.compiled.cache import KernelCache
from bids_fil.compiled.threads import parallel_map

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

Number = Any  # a scalar in a kernel, of whatever width numba infers
Part = tuple[int, int]  # which of how many

# All of fast-math but the promise of no NaN and no infinity: NaN marks missing data.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
}
_PARTS_PER_THREAD = 4  # so that a thread which is held up leaves work to the others


class kernel(Generic[Arguments]):
    """Compile a function that does a `Part` of a loop, and call it for all parts, on all threads.

    Sums go through an array with a row for each outer index, so that they do not depend on the parts.
    """

    def __init__(self, function: Callable[Concatenate[Part, Arguments], None]) -> None:
        self.dispatcher = serial(function)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        threads = numba.get_num_threads()
        count = 1 if threads == 1 else threads * _PARTS_PER_THREAD
        parallel_map(lambda index: self.dispatcher((index, count), *args, **kwargs), range(count))


def serial(function: Function) -> Function:
    """Compile a function that runs on the calling thread, without the interpreter's lock."""
    return _compiled(function)


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it. It must neither make nor return an array.

    It counts no references, which would cost an atomic instruction for each array in each call.
    """
    return _compiled(function, forceinline=True, _nrt=False)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, no_cfunc_wrapper=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


@inline
def share_of(part: Part, length: int) -> range:
    """Return the indices of a loop of this length that fall to a part."""
    index, count = part
    return range(length * index // count, length * (index + 1) // count)
