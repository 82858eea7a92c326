"""The command line of ``bids-fil-simulate``."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from pydantic import Field

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.runtime.resources import limit_threads, usable_cores
from bids_fil.cli import run_command, values
from bids_fil.cli.parser import Parser
from bids_fil.progress import Progress
from bids_fil.version import __version__

_NAME = "bids-fil-simulate"


def main(args: Sequence[str] | None = None) -> int:
    """Run ``bids-fil-simulate`` with these arguments, or with those of the process."""
    parser = Parser(
        prog=_NAME,
        description="Write a BIDS dataset of simulated heads (T1w, T2w and PDw), with their true labels.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("out_dir", metavar="OUT_DIR", type=values.output_path, help="a new or empty folder")
    add("--subjects", metavar="N", type=values.Checked(int, Field(ge=1, le=999)), default=1, help="heads")
    add(
        "--voxel-size",
        metavar="MM",
        type=values.Checked(float, Field(ge=0.5, le=4)),
        default=1.0,
        help="in mm",
    )
    add("--seed", metavar="N", type=values.Checked(int, Field(ge=0)), default=0, help="decides the heads")
    add("--version", action="version", version=f"{_NAME} {__version__}")
    parser.set_defaults(verbosity=0)
    return run_command(_NAME, lambda: parser.parse_args(args), _run)


def _run(options: argparse.Namespace, progress: Progress) -> int:
    limit_threads(usable_cores(None))
    root = options.out_dir
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(ExitCode.CANNOT_CREATE, f"{root}: cannot be created ({error.strerror}).") from error

    from bids_fil.app.runtime.kernels import announce_compiling, kernel_cache

    with kernel_cache(None, root / ".work"), announce_compiling():
        from bids_fil.app.simulated import write_simulated

        write_simulated(root, options.subjects, options.voxel_size, options.seed, progress)
    return ExitCode.OK
