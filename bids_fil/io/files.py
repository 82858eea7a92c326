"""Opening input files with a reason for every failure, and writing outputs whole or not at all."""

from __future__ import annotations

import errno
import hashlib
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path

from bids_fil.errors import InputError

PathLike = str | os.PathLike[str]

_FETCH_ANNEX = "its content has not been fetched. Run `datalad get` (or `git annex get`) on it."
_PLACEHOLDERS = {
    b"/annex/objects/": f"this is a git-annex pointer, and {_FETCH_ANNEX}",
    b"version https://git-lfs": "this is a Git LFS pointer, not the file's content. Run `git lfs pull`.",
}
_HOST = hashlib.sha256(os.fsencode(os.uname().nodename)).hexdigest()[:6]
_LONGEST_WRITE = 120  # seconds
_ATTEMPTS = 3
_NO_FSYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


class UnreadableError(InputError):
    """The system would not hand over a file, which says nothing about its content."""


def exists(path: Path) -> bool:
    """Unlike `Path.exists` from Python 3.14 on, raise a disk's error: it does not say that a file is gone."""
    return _mode(path) != 0


def is_folder(path: Path) -> bool:
    return stat.S_ISDIR(_mode(path))


def is_listed(path: Path) -> bool:
    """Whether the name is in its folder, if only as a link to content that is absent."""
    return _mode(path, follow_symlinks=False) != 0


def is_dangling(path: Path) -> bool:
    return is_listed(path) and not exists(path)


def _mode(path: Path, *, follow_symlinks: bool = True) -> int:
    try:
        return path.stat(follow_symlinks=follow_symlinks).st_mode
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return 0
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into an `UnreadableError`."""
    try:
        yield
    except OSError as error:
        raise UnreadableError(
            f"{path.name}: cannot be read ({error.strerror or error}). Check its permissions and its disk."
        ) from error


@contextmanager
def open_input(path: PathLike) -> Iterator[BufferedReader]:
    """Open a file that has content, for binary reading. A failure to read it becomes an InputError."""
    path = Path(path)
    with reading(path):
        if is_dangling(path):
            raise InputError(
                f"{path.name}: this is a link to a missing file. In a DataLad dataset, {_FETCH_ANNEX}"
            )
        if not exists(path):
            raise InputError(f"{path}: no such file. Check the path.")
        if is_folder(path):
            raise InputError(f"{path}: expected a file, found a folder. Name a file in it.")
        with path.open("rb") as file:
            start = file.peek(32)
            if not start:
                raise InputError(f"{path.name}: the file is empty. Copy or create it again.")
            for marker, reason in _PLACEHOLDERS.items():
                if start.startswith(marker):
                    raise InputError(f"{path.name}: {reason}")
            yield file


def checksum(path: PathLike) -> str:
    """Return the SHA-256 of an input file."""
    with open_input(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_atomic(path: PathLike, content: bytes | str) -> None:
    """Write a file so that readers see the old content or the new, never a part. Text is saved as UTF-8.

    Missing folders are created, and drafts of this file that a killed process left are removed.
    There is no lock: clusters often have none.
    """
    path = Path(path)
    # A path that is not valid UTF-8 reaches messages as lone surrogates.
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            written = _publish(path, data)
            break
        except OSError as error:
            # Another writer may have taken the draft for a leftover. NFS then reports a stale handle.
            if error.errno not in (errno.ENOENT, errno.ESTALE) or not attempts_left:
                raise
    for draft in _drafts(path):
        with suppress(OSError):
            if _is_abandoned(draft, written):
                draft.unlink()


def _publish(path: Path, data: bytes) -> float:
    """Return the time of writing by the file system's clock, which need not be this machine's."""
    draft = _new_draft(path)
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in _NO_FSYNC:
                    raise
            written = os.fstat(file.fileno()).st_mtime
        draft.replace(path)
        return written
    finally:
        with suppress(OSError):
            draft.unlink()


def _is_abandoned(draft: Path, now: float) -> bool:
    if owner := re.search(rf"\.{_HOST}-(\d{{1,9}})-\w+\.part$", draft.name):
        try:
            os.kill(int(owner[1]), 0)  # sends nothing
        except ProcessLookupError:
            return True
    return now - draft.stat().st_mtime > _LONGEST_WRITE


@contextmanager
def atomic_directory(path: PathLike) -> Iterator[Path]:
    """Yield an empty folder that replaces ``path`` if the block ends without an exception.

    ``path`` is at all times the old folder, the new one or (for an instant) absent. Of two processes that
    build it at once, the later one gets an OSError.
    """
    path = Path(path)
    draft = _new_draft(path)
    try:
        (draft / "new").mkdir(parents=True)
        (draft / "intact").touch()
        yield draft / "new"
        (draft / "intact").unlink()  # fails if the draft was swept away and only partly written again
        with suppress(FileNotFoundError):
            path.rename(draft / "old")
        (draft / "new").rename(path)
        for number, other in enumerate(_drafts(path)):
            if other != draft:
                with suppress(OSError):
                    other.rename(draft / str(number))
    finally:
        if exists(draft / "old") and not exists(path):
            (draft / "old").rename(path)
        shutil.rmtree(draft, ignore_errors=True)


def _new_draft(path: Path) -> Path:
    """Return an unused name beside ``path``. It is hidden, so that BIDS tools pass over it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.part")


def _drafts(path: Path) -> list[Path]:
    pattern = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f-]{{8,}}\.part")
    return [other for other in path.parent.iterdir() if pattern.fullmatch(other.name)]
