"""Which models an output folder belongs to: any of the bundled atlases, or one model of a user's.

Any number of processes may claim a folder at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_fil.app.outputs.folder import json_text, write_if_absent
from bids_fil.app.outputs.records import REGIONS, TISSUE_CLASSES, ModelId
from bids_fil.app.outputs.viewers import viewer_files
from bids_fil.atomic import write_atomic
from bids_fil.errors import InputError
from bids_fil.io.files import exists
from bids_fil.io.text import read_json, tsv_text
from bids_fil.labelling.result import TISSUES
from bids_fil.model.aparcaseg import AnyAtlas
from bids_fil.model.atlases import with_bundled_totals
from bids_fil.model.card import ModelCard
from bids_fil.model.legacy import UNMARKED_FINGERPRINT
from bids_fil.model.lookup import LookupTable
from bids_fil.model.lookup_files import lookup_text, read_lookup

_TISSUE_NAMES = {"GM": "Gray Matter", "WM": "White Matter", "CSF": "Cerebrospinal Fluid"}
_COLUMNS = {
    "group": "The group over which Dice is averaged",
    "mirror": "The index of the same region on the other side",
    "totals": "The summed volumes that the region is part of, separated by commas",
}


@dataclass(frozen=True)
class Claim:
    """What ``atlas-*_description.json`` says."""

    model: ModelId
    about: dict[str, Any]

    @property
    def bundled(self) -> bool:
        return bool(self.about.get("Bundled")) or self.model.fingerprint == UNMARKED_FINGERPRINT

    @property
    def fingerprints(self) -> list[str]:
        """Its own, and those of the earlier releases of a bundled atlas that wrote into the folder."""
        earlier = self.about.get("EarlierFingerprints")
        return [self.model.fingerprint, *(earlier if isinstance(earlier, list) else ())]


@dataclass(frozen=True)
class Atlas:
    """A model whose labellings a folder holds."""

    claim: Claim
    card: ModelCard

    @property
    def name(self) -> str:
        return self.card.name

    @property
    def lookup(self) -> LookupTable:
        return self.card.lookup

    @property
    def prefix(self) -> str:
        """Of its tables at the group level."""
        return f"atlas-{self.name}_" if self.claim.model.base else ""


def claim_for_model(root: Path, model: AnyAtlas) -> None:
    """Write the model's tables, unless the folder holds labellings that cannot be mixed with its own."""
    path, card = root / f"atlas-{model.name}_description.json", ModelCard.of(model)
    description = {
        "Name": model.name,
        "License": model.license,
        "Description": model.description or "Regions of a model trained by bids-fil",
        "Fingerprint": model.fingerprint,
        "TissueNetwork": card.has_tissue_network,
        "Corrector": card.has_corrector,
        "Bundled": card.bundled,
        **({"Base": model.base.name} if model.base else {}),
    }
    _refuse_others(root, model, card.bundled)
    created = not exists(path) and write_atomic(path, json_text(description), replace=False)
    try:
        _refuse_others(root, model, card.bundled)  # a process with another model may have started just now
    except InputError:
        if created:
            path.unlink()
        raise
    stored = _read_claim(path)
    if stored.model.fingerprint != model.fingerprint:
        earlier = [known for known in stored.fingerprints if known != model.fingerprint]
        write_atomic(path, json_text(stored.about | description | {"EarlierFingerprints": earlier}))
    elif "TissueNetwork" not in stored.about:  # from before every part's licence was stated
        write_atomic(path, json_text(description | stored.about | {"License": model.license}))
    write_if_absent(root / f"atlas-{model.name}_dseg.tsv", lookup_text(card.lookup))
    tissues = [(index, _TISSUE_NAMES[tissue], tissue) for index, tissue in enumerate(TISSUES, start=1)]
    write_if_absent(root / "seg-tissue_dseg.tsv", tsv_text(("index", "name", "abbreviation"), tissues))
    describe_regions(root, card)


def describe_regions(root: Path, card: ModelCard) -> None:
    """Write the sidecars of the lookup tables, and the atlas's table as viewers read it."""
    header = lookup_text(card.lookup).partition("\n")[0].split("\t")
    columns = {name: {"Description": text} for name, text in _COLUMNS.items() if name in header}
    write_if_absent(root / f"atlas-{card.name}_dseg.json", json_text(REGIONS | columns))
    write_if_absent(root / "seg-tissue_dseg.json", json_text(TISSUE_CLASSES))
    for ending, text in viewer_files(card.lookup).items():
        write_if_absent(root / "viewers" / f"atlas-{card.name}_{ending}", text)


def read_claims(root: Path) -> list[Claim]:
    """Add-ons follow their base."""
    claims = map(_read_claim, sorted(root.glob("atlas-*_description.json")))
    return sorted((one for one in claims if one.model.fingerprint), key=lambda one: bool(one.model.base))


def read_atlases(root: Path) -> list[Atlas]:
    """Return none if the participant level has not run in this folder."""
    atlases: list[Atlas] = []
    for claim in read_claims(root):
        name, about, table = claim.model.name, claim.about, root / f"atlas-{claim.model.name}_dseg.tsv"
        if atlases and not exists(table):  # another process is claiming the folder just now
            continue
        lookup = read_lookup(table)
        card = ModelCard(
            name=name,
            lookup=with_bundled_totals(name, lookup) if claim.bundled else lookup,
            license=str(about.get("License", "n/a")),
            description=str(about.get("Description", "")),
            has_tissue_network=bool(about.get("TissueNetwork")),
            has_corrector=bool(about.get("Corrector")),
            bundled=claim.bundled,
        )
        atlases.append(Atlas(claim, card))
    return atlases


def _read_claim(path: Path) -> Claim:
    about, name = read_json(path), path.name.removeprefix("atlas-").removesuffix("_description.json")
    base = str(about["Base"]) if about.get("Base") else None
    return Claim(ModelId(name=name, fingerprint=str(about.get("Fingerprint") or ""), base=base), about)


def _refuse_others(root: Path, model: AnyAtlas, bundled: bool) -> None:
    for other in read_claims(root):
        if other.model != ModelId.of(model) and not (bundled and other.bundled):
            raise InputError(
                f"{root} belongs to the model {other.model.name} ({other.model.fingerprint[:12]}), and this "
                f"run uses {model.name} ({model.fingerprint[:12]}). "
                "Models cannot be mixed: choose another folder."
            )
