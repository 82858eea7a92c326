"""The command line: arguments in, exit code out.

Nothing heavy is imported until the arguments are known to be good, so that help and usage errors
are instant, and so that numba and BLAS see the settings that they read only once.
"""

from __future__ import annotations

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.options import Options
from bids_fil.app.runtime.interrupt import Interrupted, raise_if_interrupted, stop_on_signals
from bids_fil.app.runtime.resources import lasting_objects, limit_threads, reuse_freed_memory, usable_cores
from bids_fil.cli.arguments import parse_options
from bids_fil.cli.display import display
from bids_fil.errors import InputError
from bids_fil.progress import Progress

log = logging.getLogger(__name__)

Parsed = TypeVar("Parsed", Options, argparse.Namespace)


def main(args: Sequence[str] | None = None) -> int:
    """Run ``bids-fil`` with these arguments, or with those of the process."""
    return run_command("bids-fil", lambda: parse_options(args), _run)


def run_command(name: str, parse: Callable[[], Parsed], run: Callable[[Parsed, Progress], int]) -> int:
    """Parse, run, and turn whatever goes wrong into a message and an exit code."""
    try:
        options = parse()
    except SystemExit:  # after --help or --version
        return ExitCode.OK
    except RunError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return error.code
    with display(options.verbosity) as progress:
        try:
            with stop_on_signals():
                return _run_and_explain(lambda: run(options, progress), options.verbosity)
        except Interrupted as stop:
            log.warning("Stopped by %s. The same command continues from here.", stop.signal.name)
            return 128 + stop.signal


def _run_and_explain(run: Callable[[], int], verbosity: int) -> int:
    try:
        return run()
    except Exception as error:
        raise_if_interrupted()
        code, message = _explain(error)
        log.error("%s", message, exc_info=code is ExitCode.BUG or verbosity > 1)
        return code


def _explain(error: Exception) -> tuple[ExitCode, str]:
    match error:
        case RunError():
            return error.code, str(error)
        case InputError():
            return ExitCode.REFUSED, str(error)
        case MemoryError():
            return ExitCode.REFUSED, "Out of memory. Give the run more, and repeat the command."
        case OSError():  # a failure to read an input is an InputError
            where = error.filename or "the output"
            advice = "Once that is mended, the same command finishes the job."
            return ExitCode.CANNOT_WRITE, f"Cannot write {where}: {error.strerror or error}. {advice}"
    return ExitCode.BUG, "This is a bug in bids-fil. Please report it with the lines below."


def _run(options: Options, progress: Progress) -> int:
    limit_threads(usable_cores(options.nprocs))
    reuse_freed_memory()

    with lasting_objects():
        from bids_fil.app.outputs.folder import check_output
        from bids_fil.app.runtime.kernels import announce_compiling, kernel_cache

    check_output(options)  # first, because the cache may have to go there
    with kernel_cache(options.work_dir, options.scratch), ExitStack() as stack:
        with lasting_objects():
            stack.enter_context(announce_compiling())
            if options.level == "group":
                from bids_fil.app.group.run import run_group as run
            else:
                from bids_fil.app.participant.run import run_participant as run
        return run(options, progress)
