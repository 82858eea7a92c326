"""Write the list of kernels that a run gets ready ahead of need. Run it after changing their arguments."""

import json
from typing import Any
from unittest.mock import patch

from numba.core import event

import bids_fil
from bids_fil.app.runtime.ahead import LIST
from bids_fil.compiled.cache import KernelCache
from bids_fil.compiled.signatures import Specialisation
from tools.data import DataFolder


def main() -> None:
    called, load = [], KernelCache.load_overload
    with event.install_recorder("numba:compile") as compiling:

        def record(cache: KernelCache, arguments: tuple[Any, ...], context: Any) -> Any:
            if sum(1 if one.is_start else -1 for _, one in compiling.buffer) == 0:  # not by another kernel
                called.append(Specialisation.of(cache._py_func, arguments))
            return load(cache, arguments, context)

        with patch.object(KernelCache, "load_overload", record):
            bids_fil.label(DataFolder.default().head("06"))
    LIST.write_text("".join(f"{json.dumps(kernel)}\n" for kernel in called))


if __name__ == "__main__":
    main()
