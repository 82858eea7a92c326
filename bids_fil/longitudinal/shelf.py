"""Arrays that wait on disk, so that memory does not grow with the number of sessions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fil.image.grid import Array


@dataclass(frozen=True)
class Shelf:
    folder: Path  # private, and removed by whoever made it

    def __setitem__(self, name: str, array: Array) -> None:
        self.folder.mkdir(exist_ok=True)
        (path := self.folder / f"{name}.npy").touch()
        with path.open("r+b") as file:  # emptying it first would have the system find new pages
            np.save(file, array)

    def __getitem__(self, name: str) -> Array:
        return np.load(self.folder / f"{name}.npy")
