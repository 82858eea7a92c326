"""A folder of reference label maps: its lookup table, its terms, and the scan that each map belongs to."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fil.app.names import ENTITIES, NATIVE_SPACES, NUMBERED, Entities, entities_in, is_warped
from bids_fil.app.options import Options
from bids_fil.errors import InputError
from bids_fil.io.files import is_folder, is_listed
from bids_fil.io.text import read_json
from bids_fil.model.lookup_files import read_lookup

log = logging.getLogger(__name__)

_TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".ctbl", ".xml")


@dataclass(frozen=True)
class ReferenceMap:
    paths: tuple[Path, ...]  # one file, or one for each hemisphere
    entities: dict[str, str]  # those that a scan can have

    @property
    def name(self) -> str:
        return " and ".join(path.name for path in self.paths)

    def scan_among(self, scans: Collection[Entities]) -> Entities | None:
        """Return the scan with this map's entities, or else the only one that has them and more."""
        ours = _comparable(self.entities)
        fitting = sorted({scan for scan in scans if ours <= _comparable(dict(scan))})
        fitting = [scan for scan in fitting if len(scan) == len(ours)] or fitting
        if len(fitting) > 1:
            first, second = ("_".join(map("-".join, scan)) for scan in fitting[:2])
            raise InputError(
                f"{self.name}: could belong to {first} or to {second}. "
                "Add the entities of its scan to its name."
            )
        return fitting[0] if fitting else None


class Reference:
    """A BIDS derivative of ``*_dseg`` maps. Opening it reads the lookup table and no map."""

    def __init__(self, root: Path, atlases: Collection[str] = ()) -> None:
        """Of several protocols, as in a copy of an output folder, that of one of ``atlases`` is taken."""
        self.root = root
        self.table = _find_table(root, atlases)
        self.lookup = read_lookup(self.table)
        if not any(self.maps(subject) for subject in self._subjects()):
            ending = self.table.stem
            raise InputError(
                f"{root}: holds no label map. Name them like sub-01/anat/sub-01_{ending}.nii.gz."
            )

    def subjects(self, options: Options) -> list[str]:
        """Return the subjects that have a folder here, of those that the options name."""
        return [
            label for label in self._subjects() if label in options.participants or not options.participants
        ]

    def maps(self, subject: str, sessions: Sequence[str] = ()) -> list[ReferenceMap]:
        """Return the subject's maps that the table applies to, by the inheritance principle of BIDS."""
        inherited = entities_in(self.table.name).items()
        found: dict[tuple[object, ...], ReferenceMap] = {}
        for path in sorted((self.root / f"sub-{subject}").rglob("sub-*_dseg.nii*")):
            entities = entities_in(path.name)
            if (
                path.name.endswith((".nii", ".nii.gz"))
                and inherited <= entities.items()
                and not is_warped(path)
            ):
                if entities.get("space") in NATIVE_SPACES:
                    del entities["space"]
                if not sessions or entities.get("ses", sessions[0]) in sessions:
                    pair = path.parent, re.sub("_hemi-[LR](?=_)", "_hemi", path.name)
                    paths = (*found[pair].paths, path) if pair in found else (path,)
                    found[pair] = ReferenceMap(paths, {k: entities[k] for k in ENTITIES if k in entities})
        for lone in found.values():
            if len(lone.paths) == 1 and "hemi" in entities_in(lone.name):
                log.warning("%s: has no partner, so the other hemisphere counts as background.", lone.name)
        return list(found.values())

    def terms(self) -> tuple[str, str]:
        """Return the licence of the labels, and a description that credits them."""
        path = self.root / "dataset_description.json"
        content = read_json(path) if is_listed(path) else {}
        fields = {key.strip().lower(): _as_text(value) for key, value in content.items()}
        if not fields.get("license"):
            log.warning("%s gives no License, so the model records none.", path)
        sentences = [
            template.format(fields[key].rstrip("."))
            for key, template in (
                ("name", "Trained on {}."),
                ("authors", "Authors: {}."),
                ("howtoacknowledge", "{}."),
            )
            if fields.get(key)
        ]
        return fields.get("license") or "n/a", " ".join(sentences)

    def _subjects(self) -> list[str]:
        return sorted(path.name.removeprefix("sub-") for path in self.root.glob("sub-*") if is_folder(path))


def _find_table(root: Path, atlases: Collection[str]) -> Path:
    tables = sorted(
        path for path in root.glob("*dseg.*") if path.suffix in _TABLE_ENDINGS and path.name[0] != "."
    )
    # The second choice lets a corrected copy of our own output serve as a reference.
    tables = (
        [path for path in tables if path.stem == "dseg"]
        or [path for path in tables if path.stem != "seg-tissue_dseg"]
        or tables
    )
    tables = [path for path in tables if path.suffix == ".tsv"] or tables
    tables = [path for path in tables if entities_in(path.name).get("atlas") in atlases] or tables
    if not tables:
        raise InputError(f"{root}: has no lookup table. Add dseg.tsv, with the columns index and name.")
    if len(tables) > 1:
        names = ", ".join(path.name for path in tables)
        raise InputError(f"{root}: has several lookup tables ({names}). Keep one, or choose with --atlas.")
    return tables[0]


def _comparable(entities: dict[str, str]) -> set[tuple[str, str]]:
    return {(key, value.lstrip("0") if key in NUMBERED else value) for key, value in entities.items()}


def _as_text(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value or "").strip()
