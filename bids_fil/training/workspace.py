"""The intermediate results of training, in a folder, so that it resumes and its memory stays bounded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fil.atomic import write_atomic
from bids_fil.io.array_store import ArrayStore
from bids_fil.labelling.fitted import FittedScans
from bids_fil.labelling.registered_tissue import RegisteredTissue, register_tissue
from bids_fil.labelling.stored_fit import pack_fit
from bids_fil.pipeline.fit import fit_scans
from bids_fil.tissue.template import Template
from bids_fil.training.examples import Example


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
        known = next((path for path in (own, example.stored_fit) if path and path.is_file()), None)
        fitted = fit_scans(example.read_scans(), self.template, known.read_bytes() if known else b"")
        if known != own:
            write_atomic(own, pack_fit(fitted))
        return fitted

    def registered(self, n: int) -> RegisteredTissue:
        stored = ArrayStore.checkpointed(
            self.folder / f"{n}.tissue", lambda: register_tissue(self.fitted(n)).to_arrays()
        )
        return RegisteredTissue.from_arrays(stored)
