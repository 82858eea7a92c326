"""What a run shows on standard error: a progress bar on a terminal, plain lines elsewhere."""

from __future__ import annotations

import logging
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bids_fil.progress import Progress

if TYPE_CHECKING:
    from rich.console import Console

log = logging.getLogger(__name__)

_REPEAT_AFTER = 60  # seconds, so that the log of a long stage shows that it is alive


@contextmanager
def display(verbosity: int) -> Iterator[Progress]:
    """Show the package's log, and yield the function that shows progress."""
    if verbosity < 0 or not sys.stderr.isatty():
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        with _logging_to(handler, verbosity):
            yield _ProgressLines()
        return

    from rich import progress
    from rich.console import Console
    from rich.table import Column

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True)),
        console=console,
        expand=True,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    )
    task = bar.add_task("Starting", total=1.0)
    with bar, _logging_to(_AboveTheBar(console), verbosity):
        # Short of 1, at which rich would stop the clock for good.
        yield lambda stage, done: bar.update(task, description=stage, completed=min(done, 0.999))


@contextmanager
def _logging_to(handler: logging.Handler, verbosity: int) -> Iterator[None]:
    logger = logging.getLogger("bids_fil")
    previous = logger.level
    logger.setLevel(logging.WARNING if verbosity < 0 else logging.DEBUG if verbosity else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous)


class _ProgressLines:
    """Logs each stage once. Stages of scans that run side by side arrive mixed."""

    def __init__(self) -> None:
        self._recent: deque[str] = deque(maxlen=256)
        self._last_line = time.monotonic()

    def __call__(self, stage: str, done: float) -> None:
        if stage not in self._recent or time.monotonic() - self._last_line > _REPEAT_AFTER:
            self._recent.append(stage)
            self._last_line = time.monotonic()
            log.info("[%3d%%] %s", 100 * done, stage)


class _AboveTheBar(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        style = {logging.DEBUG: "dim", logging.WARNING: "yellow", logging.ERROR: "red"}.get(record.levelno)
        prefix = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        # Neither markup nor wrapping: messages hold users' file names, which they may want to copy.
        self._console.out(prefix + self.format(record), style=style, highlight=False)
