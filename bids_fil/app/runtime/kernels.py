"""Where numba keeps the compiled kernels.

numba does not even read a cache folder that it cannot write to. In a read-only container, the kernels
that were compiled with the image are therefore copied to a folder that is writable.
"""

from __future__ import annotations

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bids_fil.app.exits import ExitCode, RunError

log = logging.getLogger(__name__)

PREBUILT_VARIABLE = "BIDS_FIL_PREBUILT_KERNELS"  # names a former NUMBA_CACHE_DIR
_PACKAGE = Path(__file__).parents[2]


@contextmanager
def kernel_cache(work_dir: Path | None, scratch: Path) -> Iterator[None]:
    """Point numba at a writable folder. This has to come before the first kernel is imported."""
    prebuilt = os.environ.get(PREBUILT_VARIABLE)
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if not prebuilt and not chosen and _is_writable(_PACKAGE / "__pycache__"):
        yield  # numba's own choice, which the Python interface shares
        return
    with ExitStack() as cleanup:
        for folder in _candidates(work_dir, scratch, cleanup):
            if _is_writable(folder) and (not prebuilt or _seed(folder, Path(prebuilt))):
                log.debug("Compiled kernels are kept in %s.", folder)
                os.environ["NUMBA_CACHE_DIR"] = str(folder)
                yield
                return
    raise RunError(ExitCode.CANNOT_CREATE, f"{scratch}: cannot be created, and no other folder is writable.")


def _candidates(work_dir: Path | None, scratch: Path, cleanup: ExitStack) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    # Releases that share a folder would remove each other's kernels.
    sources = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    if work_dir:
        yield work_dir / name
    if cache := os.environ.get("XDG_CACHE_HOME"):
        yield Path(cache, "bids-fil", name)
    elif (home := os.environ.get("HOME")) and os.path.isdir(home):  # noqa: PTH112 - never raises
        yield Path(home, ".cache", "bids-fil", name)
    # A private folder, because numba loads code from it. tempfile's own last resort, the current
    # folder, could be the input dataset.
    with suppress(OSError):
        temporary = tempfile.TemporaryDirectory(prefix="bids-fil-", dir=os.environ.get("TMPDIR") or "/tmp")
        yield Path(cleanup.enter_context(temporary))
    yield scratch / name


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _seed(cache: Path, prebuilt: Path) -> bool:
    """Copy each subfolder that the cache lacks, whole, so that no process finds half of one."""
    for source in prebuilt.glob("*/"):
        target = cache / source.name
        if target.exists():
            continue
        try:
            with tempfile.TemporaryDirectory(dir=cache, prefix=".") as parent:
                draft = Path(parent, source.name)
                draft.mkdir()
                for file in source.iterdir():
                    shutil.copyfile(file, draft / file.name)  # without the read-only permissions
                draft.rename(target)
        except OSError:
            if not target.exists():  # else another process was quicker
                return False
    return True


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Say once why the run is slow, when a kernel turns out not to be in the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        announced = False

        def on_start(self, started: event.Event) -> None:
            if not self.announced and started.data["dispatcher"].stats.cache_path:
                self.announced = True
                log.info("Compiling kernels for this processor. Later runs reuse them, and start sooner.")

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
