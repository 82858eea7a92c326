"""Writing files and folders whole or not at all, by way of drafts.

A draft is hidden, so that BIDS tools pass over it, and its name says which process owns it.
There is no lock: clusters often have none.
"""

from __future__ import annotations

import errno
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HOST = hashlib.sha256(os.fsencode(os.uname().nodename)).hexdigest()[:6]
_DRAFT = re.compile(r"\..+\.[0-9a-f-]{8,}\.part|\.series-[0-9a-f]{16}")  # the second is release 0.4.0's
_LONGEST_PAUSE = {False: 120, True: 3600}  # seconds without a write, to a file and in a folder
_ATTEMPTS = 3
_NO_FSYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def write_atomic(path: str | os.PathLike[str], content: bytes | str, *, replace: bool = True) -> bool:
    """Write a file so that readers see the old content or the new, never a part. Text is saved as UTF-8.

    Missing folders are created. Without ``replace`` an existing file stays, and False is returned:
    of processes that race, one succeeds.
    """
    # A path that is not valid UTF-8 reaches messages as lone surrogates.
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    for _ in range(_ATTEMPTS - 1):
        try:
            return _publish(Path(path), data, replace)
        except OSError as error:
            # Another process may have taken the draft for a leftover. NFS then reports a stale handle.
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
    return _publish(Path(path), data, replace)


def _publish(path: Path, data: bytes, replace: bool) -> bool:
    draft = _new_draft(path)
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            _sync(file.fileno())
        if not replace:
            try:
                path.hardlink_to(draft)
                return True
            except OSError:  # it exists, or the file system has no hard links, as exFAT has none
                if os.path.lexists(path):
                    return False
        draft.replace(path)
        return True
    finally:
        with suppress(OSError):
            draft.unlink()


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_FSYNC:
            raise


@contextmanager
def private_folder(beside: Path, inside: Path | None = None) -> Iterator[Path]:
    """Yield an empty folder beside a path, and remove it afterwards.

    It may lie ``inside`` another folder. A link then stands in its place, which `sweep_drafts` follows.
    """
    draft = _new_draft(beside)
    folder = inside / draft.name if inside else draft
    try:
        if inside:
            with suppress(OSError):  # a file system without links
                draft.symlink_to(folder)
        folder.mkdir(parents=True)
        yield folder
    finally:
        _remove(draft)
        _remove(folder)


@contextmanager
def atomic_directory(path: Path) -> Iterator[Path]:
    """Yield an empty folder that replaces ``path`` if the block ends without an exception.

    ``path`` is at all times the old folder, the new one or (for an instant) absent.
    """
    with private_folder(path) as draft:
        old, new = draft / "old", draft / "new"
        new.mkdir()
        (draft / "intact").touch()
        yield new
        for written in filter(Path.is_file, new.iterdir()):
            with written.open("rb") as file:
                _sync(file.fileno())
        (draft / "intact").unlink()  # fails if the draft was swept away and only partly written again
        try:
            with suppress(FileNotFoundError):
                path.rename(old)
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
    sweep_drafts(path.parent)


def sweep_drafts(folder: Path) -> None:
    """Remove the drafts that killed processes left in a folder. Those of live ones stay."""
    with suppress(OSError):
        for draft in [entry for entry in folder.iterdir() if _DRAFT.fullmatch(entry.name)]:
            with suppress(OSError):
                if _is_abandoned(draft):
                    _remove(draft)


def _is_abandoned(draft: Path) -> bool:
    if owner := re.search(rf"\.{_HOST}-(\d{{1,9}})-\w+\.part$", draft.name):
        try:
            os.kill(int(owner[1]), 0)  # sends nothing
        except ProcessLookupError:
            return True
    written = max(entry.lstat().st_mtime for entry in (draft, *draft.rglob("*")))
    return _now(draft.parent) - written > _LONGEST_PAUSE[draft.is_dir()]


def _now(folder: Path) -> float:
    """Return the time by the file system's clock, which need not be this machine's."""
    with private_folder(folder / "clock") as probe:
        return probe.stat().st_mtime


def _remove(draft: Path) -> None:
    if (real := draft.resolve()).name == draft.name:  # a link to anything but its own draft is not followed
        shutil.rmtree(real, ignore_errors=True)
    with suppress(OSError):
        draft.unlink()


def _new_draft(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.part")
