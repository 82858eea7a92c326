"""Get the kernels of a labelling ready on spare cores, before it asks for them.

A process compiles one kernel at a time. The labelling compiles from the start of the list as it goes, and
helper processes from its end, until they meet in the cache. `python -m tools.list_kernels` writes the list.
"""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numba

from bids_fil.compiled.signatures import Specialisation

log = logging.getLogger(__name__)

LIST = Path(__file__).with_name("kernels.jsonl")
_MOST_HELPERS = 3  # each takes 0.3 GB


def listed() -> list[Specialisation]:
    """Return the kernels in the order in which a labelling first calls them."""
    return [Specialisation(*json.loads(line)) for line in LIST.read_text().splitlines()]


@contextmanager
def kernels_ahead(cores: int, *, needed_here: bool) -> Iterator[None]:
    """Compile the kernels that the cache lacks, and if they are ``needed_here``, load the others."""
    helpers: list[subprocess.Popen[bytes]] = []
    over = threading.Event()

    def get_ready() -> None:
        kernels = listed()
        for kernel in kernels:
            if over.is_set():
                return
            if not kernel.is_stored():
                count = min(cores - 1, _MOST_HELPERS)
                with suppress(OSError):  # the labelling compiles whatever it lacks
                    helpers.extend(_start_helper(kernels[::-1][number::count]) for number in range(count))
                return
            if needed_here:
                kernel.load()

    try:
        with ThreadPoolExecutor(1) as pool:
            if cores > 1 and not numba.config.DISABLE_JIT:
                pool.submit(get_ready).add_done_callback(_log_failure)
            try:
                yield
            finally:
                over.set()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


def _log_failure(attempt: Future[None]) -> None:
    if error := attempt.exception():
        log.debug("The kernels could not be got ready ahead of need.", exc_info=error)


def _start_helper(kernels: list[Specialisation]) -> subprocess.Popen[bytes]:
    """It imports from where this process does, and never from the current folder on its own."""
    return subprocess.Popen(
        [sys.executable, "-P", "-s", "-m", __name__, *map(json.dumps, kernels)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


if __name__ == "__main__":
    for wanted in (Specialisation(*json.loads(argument)) for argument in sys.argv[1:]):
        if not wanted.is_stored():
            wanted.load()
