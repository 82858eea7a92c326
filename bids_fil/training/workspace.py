"""The intermediate results of training, in a folder, so that it resumes and its memory stays bounded."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fil.image.grid import Array, Grid, Volume
from bids_fil.io.files import write_atomic
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.preparation import pack_preparation
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import RegisteredTissue, register_tissue
from bids_fil.model.arrays import pack_arrays, unpack_arrays
from bids_fil.register.warp import Warp
from bids_fil.tissue.template import Template
from bids_fil.training.examples import Example


def checkpointed(path: Path, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Return the arrays in a file, after computing and storing them if it is absent or damaged."""
    with suppress(FileNotFoundError, ValueError):
        return unpack_arrays(path.read_bytes())
    arrays = compute()
    write_atomic(path, pack_arrays(arrays, quick=True))
    return arrays


def save_array(path: Path, array: Array) -> None:
    """Write a file that can be mapped into memory."""
    content = io.BytesIO()
    np.save(content, array)
    write_atomic(path, content.getvalue())


@dataclass(frozen=True, eq=False)
class Workspace:
    """The examples as one template sees them."""

    root: Path
    examples: Sequence[Example]
    template: Template

    @property
    def folder(self) -> Path:
        return self.root / self.template.fingerprint[:12]

    def fitted(self, n: int) -> FittedScans:
        """Fit the tissue model, unless this folder or the participant level holds the result."""
        example, own = self.examples[n], self.root / self.template.classes_digest[:12] / f"{n}.fit"
        known = next((path for path in (own, example.preparation) if path and path.is_file()), None)
        fitted = prepare(example.read_scans(), self.template, known.read_bytes() if known else b"")
        if known != own:
            write_atomic(own, pack_preparation(fitted))
        return fitted

    def registered(self, n: int) -> RegisteredTissue:
        def classify() -> dict[str, Array]:
            found = register_tissue(self.fitted(n))
            return {
                "shares": found.fractions.data,
                "grid": found.fractions.grid.affine,
                "field": found.warp.displacement.data,
                "affine": found.warp.after,
            }

        arrays = checkpointed(self.folder / f"{n}.shares", classify)
        fractions = Volume(arrays["shares"], Grid(arrays["shares"].shape[:3], arrays["grid"]))
        warp = Warp(Volume(arrays["field"], self.template.coarse.grid), np.eye(4), arrays["affine"])
        return RegisteredTissue(fractions, warp)
