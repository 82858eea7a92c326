"""Share work among as many threads as numba is set to. Kernels and NumPy release the interpreter's lock."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
Rows = TypeVar("Rows", bound=np.ndarray)

_HELPERS = ThreadPoolExecutor(1024)  # each starts when it is first needed
_CHUNK = 1 << 16  # rows, whose temporary arrays stay in the cache


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the results in the items' order. A kernel that ``work`` calls stays on its thread."""
    numbered, threads = list(enumerate(items)), numba.get_num_threads()
    if min(threads, len(numbered)) < 2:
        return [work(item) for _, item in numbered]
    waiting = iter(numbered)
    results: list[Any] = [None] * len(numbered)

    def take_turns() -> None:
        try:
            numba.set_num_threads(1)
            for number, item in waiting:
                results[number] = work(item)
        finally:
            deque(waiting, 0)  # after an error or a signal, the others start nothing more

    helpers = [_HELPERS.submit(take_turns) for _ in range(min(threads, len(numbered)) - 1)]
    try:
        take_turns()
    finally:
        numba.set_num_threads(threads)
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Run jobs that do not depend on each other, and return their results. Give the longest first."""
    return parallel_map(lambda job: job(), jobs)


def in_chunks(work: Callable[[slice], Result], length: int, size: int = _CHUNK) -> list[Result]:
    """Call ``work`` with each run of rows. The runs do not depend on the number of threads."""
    return parallel_map(work, [slice(start, min(start + size, length)) for start in range(0, length, size)])


def fill_rows(out: Rows, work: Callable[[slice], Any], size: int = _CHUNK) -> Rows:
    """Set each run of an array's rows to what ``work`` gives for it, and return the array."""
    in_chunks(lambda rows: out.__setitem__(rows, work(rows)), len(out), size)
    return out


def fill_planes(out: Rows, work: Callable[[slice], Any]) -> Rows:
    """The same for a volume, a few planes at a time."""
    return fill_rows(out, work, max(4 * _CHUNK // math.prod(out.shape[1:3]), 1))
