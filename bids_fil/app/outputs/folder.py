"""The output folder as a whole: whose it is, and its top-level files.

Any number of processes may do all of this at once.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.names import Name
from bids_fil.app.options import COLLECTIONS, MOUNTED_VARIABLE, Options
from bids_fil.app.outputs.format import FORMAT_VERSION, check_format
from bids_fil.atomic import sweep_drafts, write_atomic
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_folder, is_listed
from bids_fil.io.text import read_json, read_text
from bids_fil.version import __version__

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
    "records",
    "viewers",
)
_README = """\
Brain regions labelled by bids-fil (Factorisation-based Image Labelling).

Each sub-*.html shows one subject's results, and holds a methods paragraph with references.
atlas-*_dseg.tsv names the regions, and atlas-*_description.json gives the model's licence.
viewers/ holds those names and colours for FreeView, ITK-SNAP, FSLeyes and 3D Slicer.
"""


def check_output(options: Options) -> dict[str, Any]:
    """Refuse a folder that belongs to someone else, without writing. Return its description, if any."""
    with _creating(options.output_dir):
        for folder in (options.output_dir, options.scratch):
            _check_outside_input(folder, options.bids_dir)
        if os.environ.get(MOUNTED_VARIABLE):
            _check_mounted(options.output_dir)
        return _own_description(options.output_dir)


def prepare_output(options: Options) -> None:
    """Make the output folder a derivative dataset of ours."""
    root, description = options.output_dir, check_output(options)
    with _creating(root):
        root.mkdir(parents=True, exist_ok=True)
    for folder in root, root / "viewers", root / "group", *filter(None, [options.work_dir]):
        sweep_drafts(folder)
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
    if missing := [line for line in (*_IGNORED, *_unnameable(options)) if line not in lines]:
        write_atomic(ignore_file, "\n".join([*lines, *missing, ""]))
    write_if_absent(root / "README", _README)


def sweep_subject(root: Path, subject: str) -> None:
    """Remove what killed runs have left among a subject's files."""
    for folder, _, _ in list(os.walk(root / f"sub-{subject}")):
        sweep_drafts(Path(folder))


def _unnameable(options: Options) -> Iterator[str]:
    """A set's outputs have the entities of its first scan. With a collection, those do not fit the rest."""
    yield from ["*_thickness.*"] if "thickness" in options.save else ()  # BIDS has no suffix for it
    for first, *others in options.contrasts if "corrected" in options.save else ():
        for contrast in (contrast for contrast in others if {first, contrast} & {*COLLECTIONS}):
            yield f"*_desc-{Name((), (first, *others), options.longitudinal).desc}Corrected_{contrast}.*"


def template_path(root: Path, atlas: str) -> Path:
    return root / f"tpl-{atlas}_template.nii.gz"


def json_text(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2) + "\n"


def write_if_absent(path: Path, text: str) -> None:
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


def _check_mounted(folder: Path) -> None:
    nearest = next(parent for parent in (folder, *folder.parents) if exists(parent))
    if nearest.stat().st_dev == Path(folder.anchor).stat().st_dev:
        raise RunError(
            ExitCode.CANNOT_CREATE,
            f"{folder}: not mounted in the container, so the results would be lost with it. Choose a folder "
            "below the one that bosh runs in, or mount it with bosh's option -v.",
        )


def _own_description(root: Path) -> dict[str, Any]:
    """Return the folder's description, which is empty if the folder is free to take."""
    path = root / "dataset_description.json"
    # Subjects are looked for first: a process of ours writes the description before any of them.
    has_subjects = any(is_folder(entry) for entry in root.glob("sub-*"))
    if not is_listed(path):
        if has_subjects and not any(map(_is_a_claim, root.glob("atlas-*_description.json"))):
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


def _is_a_claim(path: Path) -> bool:
    return "Fingerprint" in read_json(path)


def _not_ours(root: Path, content: str) -> RunError:
    return RunError(
        ExitCode.CANNOT_CREATE, f"{root} holds {content}. Choose a folder of its own for the output."
    )
