"""The output folder as a whole: whose it is, which model it belongs to, and its top-level files.

Any number of processes may do all of this at once.
"""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.options import Options
from bids_fil.app.outputs.records import FORMAT_VERSION, ModelId, check_format
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_folder, is_listed, write_atomic
from bids_fil.io.text import read_json, read_text, tsv_text
from bids_fil.labelling.result import TISSUES
from bids_fil.model.card import ModelCard
from bids_fil.model.lookup import LookupTable, read_lookup
from bids_fil.version import __version__

if TYPE_CHECKING:
    from bids_fil.model.model import Model

GENERATOR = "bids-fil"
BIDS_VERSION = "1.11.0"

# No trailing slashes: the validator does not match a folder by them.
_IGNORED = (
    "*.html",
    "*_xfm.nii.gz",
    "*_template.nii.gz",
    "cache",
    "figures",
    "log",
    "group",
    "models",
)
_TISSUE_NAMES = {"GM": "Gray Matter", "WM": "White Matter", "CSF": "Cerebrospinal Fluid"}
_README = """\
Brain regions labelled by bids-fil (Factorisation-based Image Labelling).

Each sub-*.html shows one subject's results, and holds a methods paragraph with references.
atlas-*_dseg.tsv names the regions, and atlas-*_description.json gives the model's licence.
"""


@dataclass(frozen=True)
class Atlas:
    """The model whose labellings a folder holds."""

    model: ModelId
    card: ModelCard

    @property
    def lookup(self) -> LookupTable:
        return self.card.lookup


def check_output(options: Options) -> dict[str, Any]:
    """Refuse a folder that belongs to someone else, without writing. Return its description, if any."""
    with _creating(options.output_dir):
        for folder in (options.output_dir, options.scratch):
            _check_outside_input(folder, options.bids_dir)
        return _own_description(options.output_dir)


def prepare_output(options: Options) -> None:
    """Make the output folder a derivative dataset of ours."""
    root, description = options.output_dir, check_output(options)
    with _creating(root):
        root.mkdir(parents=True, exist_ok=True)
    # Keys that users have added, such as Authors, stay.
    ours: dict[str, Any] = {
        "Name": "Brain regions labelled by bids-fil",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
        "FormatVersion": FORMAT_VERSION,
    } | description
    ours["DatasetLinks"] = {**ours.get("DatasetLinks", {}), "raw": options.bids_dir.as_uri()}
    if ours != description:
        write_atomic(root / "dataset_description.json", json_text(ours))
    ignore_file = root / ".bidsignore"
    lines = read_text(ignore_file).splitlines() if exists(ignore_file) else []
    if missing := [line for line in _IGNORED if line not in lines]:
        write_atomic(ignore_file, "\n".join([*lines, *missing, ""]))
    _write_if_absent(root / "README", _README)


def claim_for_model(root: Path, model: Model) -> None:
    """Write the model's tables, unless the folder holds another model's labellings."""
    ours = ModelId(name=model.name, fingerprint=model.fingerprint)
    path, card = root / f"atlas-{model.name}_description.json", ModelCard.of(model)
    description = {
        "Name": model.name,
        "License": model.license,
        "Description": model.description or "Regions of a model trained by bids-fil",
        "Fingerprint": model.fingerprint,
        "TissueNetwork": card.has_tissue_network,
        "Corrector": card.has_corrector,
    }
    _refuse_others(root, ours)
    created = _create_exclusively(path, json_text(description))
    try:
        _refuse_others(root, ours)  # a process with another model may have started at the same moment
    except InputError:
        if created:
            path.unlink()
        raise
    if "TissueNetwork" not in (stored := read_json(path)):  # from before every part's licence was stated
        write_atomic(path, json_text(description | stored | {"License": model.license}))
    _write_if_absent(root / f"atlas-{model.name}_dseg.tsv", lookup_text(model.lookup))
    tissues = [(index, _TISSUE_NAMES[tissue], tissue) for index, tissue in enumerate(TISSUES, start=1)]
    _write_if_absent(root / "seg-tissue_dseg.tsv", tsv_text(("index", "name", "abbreviation"), tissues))


def read_atlas(root: Path) -> Atlas | None:
    """Return None if the participant level has not run in this folder."""
    for model in _claims(root):
        about = read_json(root / f"atlas-{model.name}_description.json")
        card = ModelCard(
            name=model.name,
            lookup=read_lookup(root / f"atlas-{model.name}_dseg.tsv"),
            license=str(about.get("License", "n/a")),
            description=str(about.get("Description", "")),
            has_tissue_network=bool(about.get("TissueNetwork")),
            has_corrector=bool(about.get("Corrector")),
        )
        return Atlas(model, card)
    return None


def template_path(root: Path, atlas: str) -> Path:
    return root / f"tpl-{atlas}_template.nii.gz"


def json_text(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"


def _write_if_absent(path: Path, text: str) -> None:
    if not exists(path):
        write_atomic(path, text)


@contextmanager
def _creating(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(ExitCode.CANNOT_CREATE, f"{root}: cannot be created: {error.strerror}.") from error


def _check_outside_input(folder: Path, bids_dir: Path) -> None:
    real = Path(os.path.realpath(folder))
    # samefile, because a container can mount one folder under two names.
    for parent in (real, *real.parents):
        if exists(parent) and parent.samefile(bids_dir):
            if real.relative_to(parent).parts[:1] == ("derivatives",):
                return
            raise RunError(
                ExitCode.USAGE,
                f"{folder}: writing there would change the input dataset. "
                f"Choose a folder outside it, or {bids_dir / 'derivatives' / GENERATOR}.",
            )


def _own_description(root: Path) -> dict[str, Any]:
    """Return the folder's description, which is empty if the folder is free to take."""
    path = root / "dataset_description.json"
    # Subjects are looked for first: a process of ours writes the description before any of them.
    has_subjects = any(is_folder(entry) for entry in root.glob("sub-*"))
    if not is_listed(path):
        if has_subjects and not _claims(root):
            raise _not_ours(root, "subject folders that bids-fil did not write")
        return {}
    try:
        description = read_json(path)
    except InputError as error:
        raise _not_ours(root, "a dataset_description.json that cannot be read") from error
    match description:
        case {"GeneratedBy": [{"Name": name}, *_]} if name == GENERATOR:
            check_format(path, description)
            return description
        case {"GeneratedBy": [{"Name": name}, *_]} | {"PipelineDescription": {"Name": name}}:
            raise _not_ours(root, f"the derivatives of {name}")
    raise _not_ours(root, "another dataset")


def _not_ours(root: Path, content: str) -> RunError:
    return RunError(
        ExitCode.CANNOT_CREATE, f"{root} holds {content}. Choose a folder of its own for the output."
    )


def _claims(root: Path) -> list[ModelId]:
    return [
        ModelId(
            name=path.name.removeprefix("atlas-").removesuffix("_description.json"),
            fingerprint=str(fingerprint),
        )
        for path in sorted(root.glob("atlas-*_description.json"))
        if (fingerprint := read_json(path).get("Fingerprint"))
    ]


def _refuse_others(root: Path, ours: ModelId) -> None:
    for other in _claims(root):
        if other != ours:
            raise InputError(
                f"{root} belongs to the model {other.name} ({other.fingerprint[:12]}), and this run uses "
                f"{ours.name} ({ours.fingerprint[:12]}). Models cannot be mixed: choose another folder."
            )


def lookup_text(lookup: LookupTable) -> str:
    columns = ["index", "name", "color", *["group"] * lookup.has_groups, *["mirror"] * lookup.has_mirror]
    return tsv_text(columns, [[getattr(region, key) for key in columns] for region in lookup.regions])


def _create_exclusively(path: Path, text: str) -> bool:
    """Write a file unless it exists. Of processes that race, one succeeds and returns True."""
    if exists(path):
        return False
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        write_atomic(draft, text)
        try:
            path.hardlink_to(draft)
        except FileExistsError:
            return False
        except OSError:  # a file system without hard links, such as exFAT
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return True
