"""Labelling several scans side by side, each in a process of its own.

A pool from the standard library would not do: it cannot stop a running job, nor weigh jobs by their
memory, and it gives up altogether when the kernel kills one process.
"""

from __future__ import annotations

import logging
import multiprocessing
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from typing import TYPE_CHECKING, Any, cast

from bids_fil.app.options import Options
from bids_fil.app.runtime.interrupt import Interrupted, stop_on_signals
from bids_fil.app.runtime.kernels import announce_compiling
from bids_fil.app.runtime.resources import lasting_objects, limit_threads, reuse_freed_memory, share_out

# A worker imports this module before it has limited its threads, so nothing here may import NumPy.
if TYPE_CHECKING:
    from bids_fil.app.inputs.discovery import Task
    from bids_fil.app.participant.labeller import Labeller, Status

_GRACE = 3  # seconds for a worker to tidy up before it is killed


def run_side_by_side(
    labeller: Labeller,
    tasks: Iterable[tuple[Task, int]],
    processes: int,
    cores: int,
    memory: float,
    progress: Callable[[Task, str, float], None],
) -> Generator[tuple[Task, list[Status]], None, None]:
    """Yield each task as it ends. Tasks come with the bytes that they need, and share ``memory``.

    The running ones share the cores, so the last ones take over those that fall free.
    """
    upcoming = iter(tasks)
    waiting = next(upcoming, None)
    idle: deque[_Worker] = deque()
    busy: dict[Any, tuple[_Worker, Task, int]] = {}  # by connection
    try:
        while waiting or busy:
            taken = sum(needed for _, _, needed in busy.values())
            if waiting and (not busy or (len(busy) < processes and taken + waiting[1] <= memory)):
                worker = idle.pop() if idle else _Worker(labeller.options, cores, cores // processes)
                busy[worker.connection] = (worker, *waiting)
                worker.send(waiting[0])
                waiting = next(upcoming, None)
                continue
            for (worker, _, _), threads in zip(busy.values(), share_out(cores, len(busy)), strict=True):
                worker.allow(threads)
            connection = wait(list(busy))[0]
            worker, task, _ = busy[connection]
            match worker.receive():
                case logging.LogRecord() as record:
                    logging.getLogger(record.name).handle(record)
                case tuple((stage, done)):
                    progress(task, stage, done)
                case Exception() as error:
                    raise error
                case None:
                    del busy[connection]
                    yield task, labeller.abandon(task, worker.cause_of_death())
                case list() as statuses:
                    idle.append(busy.pop(connection)[0])
                    yield task, statuses
    finally:
        _stop([*idle, *(worker for worker, _, _ in busy.values())])


class _Worker:
    def __init__(self, options: Options, cores: int, threads: int) -> None:
        context = multiprocessing.get_context("spawn")  # threads do not survive a fork
        self.connection, theirs = context.Pipe()
        level = logging.getLogger("bids_fil").getEffectiveLevel()
        self.process = context.Process(target=_serve, args=(theirs, options, cores, level), daemon=True)
        # The worker inherits this, so that Ctrl-C during its imports prints no traceback.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()
        self._threads = 0
        self.allow(threads)

    def send(self, message: Task | int) -> None:
        with suppress(ConnectionError):  # its death shows when its answer is read
            self.connection.send(message)

    def allow(self, threads: int) -> None:
        """It takes them up at its next stage."""
        if threads != self._threads:
            self._threads = threads
            self.send(threads)

    def receive(self) -> Any:
        """Return a log record, progress, statuses or an error; None if the process has died."""
        try:
            return self.connection.recv()
        except (EOFError, ConnectionError):
            return None

    def cause_of_death(self) -> str:
        self.process.join()
        self.connection.close()
        if self.process.exitcode == -signal.SIGKILL:
            return "its process was killed, probably for lack of memory. Set --mem-gb to what is free."
        return f"its process ended unexpectedly, with status {self.process.exitcode}."


def _stop(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.process.terminate()
    for worker in workers:
        worker.process.join(_GRACE)
        worker.process.kill()
        worker.process.join()
        worker.connection.close()


class _Forward(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(ConnectionError):
            cast(Connection, self.queue).send(record)


def _serve(connection: Connection, options: Options, cores: int, level: int) -> None:
    limit_threads(cores, blas=1)  # numba's pool cannot grow later
    reuse_freed_memory()
    logger = logging.getLogger("bids_fil")
    logger.setLevel(level)
    logger.addHandler(_Forward(cast(Any, connection)))

    with lasting_objects():
        from bids_fil.app.participant.labeller import Labeller

    def report(stage: str, done: float) -> None:
        connection.send((stage, done))
        while connection.poll():
            limit_threads(connection.recv(), blas=1)

    # The connection breaks if the main process is killed, and this one should not outlive it.
    with suppress(Interrupted, EOFError, ConnectionError), stop_on_signals(), announce_compiling():
        try:
            labeller = Labeller.load(options)
            while True:
                if isinstance(message := connection.recv(), int):
                    limit_threads(message, blas=1)
                else:
                    connection.send(labeller.run(message, report))
        except OSError as error:
            connection.send(error)
