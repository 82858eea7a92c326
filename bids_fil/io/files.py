"""Opening input files with a reason for every failure."""

from __future__ import annotations

import errno
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from bids_fil.errors import InputError

PathLike = str | os.PathLike[str]

_FETCH_ANNEX = "its content has not been fetched. Run `datalad get` (or `git annex get`) on it."
_PLACEHOLDERS = {
    b"/annex/objects/": f"this is a git-annex pointer, and {_FETCH_ANNEX}",
    b"version https://git-lfs": "this is a Git LFS pointer, not the file's content. Run `git lfs pull`.",
}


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
