"""Ctrl-C and SIGTERM as an exception, so that unfinished files are removed on the way out."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ECHO = 1.0  # seconds; a signal sent to both a process and its group arrives twice
_received: list[signal.Signals] = []


class Interrupted(KeyboardInterrupt):
    def __init__(self, received: signal.Signals) -> None:
        self.signal = received


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raise ``Interrupted`` at the first signal. A later one ends the process at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    first_at = 0.0

    def stop(number: int, _frame: object) -> None:
        nonlocal first_at
        if not _received:
            first_at = time.monotonic()
            _received.append(signal.Signals(number))
            raise_if_interrupted()
        if time.monotonic() - first_at > _ECHO:
            os._exit(128 + number)

    previous = {one: signal.signal(one, stop) for one in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        for one, handler in previous.items():
            signal.signal(one, handler)


def raise_if_interrupted() -> None:
    """Raise again: compiled code can swallow the exception, or turn it into a SystemError."""
    if _received:
        raise Interrupted(_received[0])
