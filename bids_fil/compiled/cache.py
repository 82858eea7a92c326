"""How compiled kernels are stored: in a file each, named for all that the machine code depends on.

numba's own index notices a change in a kernel's file, but not in a function or a constant that the kernel
imports. It is also shared by all processors, and processes that compile at once can leave it inconsistent.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from bids_fil.atomic import write_atomic

_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        root = Path(function.__code__.co_filename).parents[function.__module__.count(".")]
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _KernelFiles(
            Path(self._cache_path), name, _source_digest(root, function.__module__)
        )

    def holds(self, signature: Any, context: Any) -> bool:
        return bool(self._cache_file.path(self._index_key(signature, context.codegen())).exists())


class _KernelFiles:
    """Stands in for numba's index. A file holds its own checksum, so a damaged one is compiled again."""

    def __init__(self, folder: Path, name: str, source_digest: str) -> None:
        self._folder, self._name, self._current = folder, name, f"{name}.{source_digest}."

    def load(self, key: Any) -> Any:
        try:
            content = self.path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == checksum else None

    def save(self, key: Any, compiled: Any) -> None:
        """A kernel that cannot be stored is still good for this run."""
        path, payload = self.path(key), dumps(compiled)
        with suppress(OSError):
            write_atomic(path, hashlib.sha256(payload).digest() + payload)
            for other in self._folder.glob(f"{self._name}.*.kernel"):
                if not other.name.startswith(self._current):
                    other.unlink()

    def path(self, key: Any) -> Path:
        """numba's key holds the types of the arguments, the processor, and the bytecode."""
        digest = hashlib.sha256(repr((key, numba.__version__, sys.version_info[:2])).encode()).hexdigest()
        return self._folder / f"{self._current}{digest[:16]}.kernel"


@cache
def _source_digest(root: Path, module: str) -> str:
    """Hash a module, and all of its package that it imports, directly or not."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name], imported = _read_module(root, name)
            waiting += imported
    return hashlib.sha256(b"".join(source for _, source in sorted(sources.items()))).hexdigest()[:16]


@cache
def _read_module(root: Path, module: str) -> tuple[bytes, list[str]]:
    """Return the source and the modules that it imports names from; nothing for a package."""
    path = root.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    return source, re.findall(
        rf"^from ({module.partition('.')[0]}\.[\w.]+) import", source.decode(), re.MULTILINE
    )
