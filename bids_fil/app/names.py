"""The name of a labelling, and the files that belong to it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

# The entities that a labelling takes over from its scan, in the order that BIDS prescribes.
ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "part", "space", "chunk")
NUMBERED = ("run", "echo", "chunk")  # their values are numbers, so run-01 is run-1
LABEL = re.compile(r"[a-zA-Z0-9+]+")  # an entity's value

Entities = tuple[tuple[str, str], ...]  # (key, value) pairs in the order of ENTITIES


@dataclass(frozen=True, order=True)
class Name:
    """The entities of a set's first scan, and the set's contrasts.

    >>> print(Name((("sub", "01"), ("run", "2")), ("T2w", "PDw")))
    sub-01_run-2_desc-T2wPDw
    """

    entities: Entities
    contrasts: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.prefix}_desc-{self.desc}"

    @property
    def subject(self) -> str:
        return dict(self.entities)["sub"]

    @property
    def session(self) -> str | None:
        return dict(self.entities).get("ses")

    @property
    def prefix(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    @property
    def desc(self) -> str:
        return "".join(self.contrasts)


@dataclass(frozen=True)
class Files:
    """Where the files of one labelling lie in the output folder ``root``."""

    root: Path
    name: Name
    atlas: str

    @property
    def folder(self) -> Path:
        session = f"ses-{self.name.session}" if self.name.session else ""
        return self.root / f"sub-{self.name.subject}" / session / "anat"

    @property
    def labels(self) -> Path:
        return self._anat(f"atlas-{self.atlas}", "dseg.nii.gz")

    @property
    def sidecar(self) -> Path:
        return self._anat(f"atlas-{self.atlas}", "dseg.json")

    @property
    def volumes(self) -> Path:
        return self._anat(f"atlas-{self.atlas}", "dseg.tsv")

    @property
    def confidence(self) -> Path:
        return self._anat(f"atlas-{self.atlas}", "probseg.nii.gz", "Confidence")

    @property
    def tissue_map(self) -> Path:
        return self._anat("seg-tissue", "dseg.nii.gz")

    @property
    def mask(self) -> Path:
        return self._anat("label-brain", "mask.nii.gz")

    def tissue(self, tissue: str) -> Path:
        return self._anat(f"label-{tissue}", "probseg.nii.gz")

    def corrected(self, contrast: str) -> Path:
        return self.folder / f"{self.name}Corrected_{contrast}.nii.gz"

    @property
    def image_to_template(self) -> Path:
        """The warp that resamples the scan onto the template."""
        return self._anat(f"from-{self.name.contrasts[0]}_to-{self.atlas}_mode-image", "xfm.nii.gz")

    @property
    def image_from_template(self) -> Path:
        return self._anat(f"from-{self.atlas}_to-{self.name.contrasts[0]}_mode-image", "xfm.nii.gz")

    @property
    def preparation(self) -> Path:
        """Holds ``Labelling.preparation``. Users may delete it."""
        return self._beside("cache", "preparation.bin")

    @property
    def figure(self) -> Path:
        return self._beside("figures", "dseg.svg")

    @property
    def failure(self) -> Path:
        return self._beside("log", "failure.json")

    def _anat(self, kind: str, ending: str, variant: str = "") -> Path:
        return self.folder / f"{self.name.prefix}_{kind}_desc-{self.name.desc}{variant}_{ending}"

    def _beside(self, folder: str, ending: str) -> Path:
        return self.root / f"sub-{self.name.subject}" / folder / f"{self.name}_{ending}"


def subject_report(root: Path, subject: str) -> Path:
    return root / f"sub-{subject}.html"
