"""What the name of an image says."""

from __future__ import annotations

from pathlib import Path, PurePosixPath

from bids_fil.app.names import (
    COLLECTION_ENTITIES,
    ENTITIES,
    LABEL,
    NUMBERED,
    Entities,
    Name,
    entities_in,
    template_space_of,
)
from bids_fil.app.options import SUFFIXES
from bids_fil.io.files import is_folder, is_listed

_VARIANT_ENTITIES = ("acq", "ce", "rec", "echo", "part", "chunk")


def images_in(folder: Path) -> list[Path]:
    """Broken links count: DataLad makes them for content that is not there yet."""
    if not is_folder(folder):
        return []
    return [path for path in folder.iterdir() if is_image(path.name)]


def is_image(name: str) -> bool:
    return name.lower().endswith((".nii", ".nii.gz", ".mgz", ".nrrd", ".mnc", ".img")) and name[0] != "."


def without_dots(name: str) -> str:
    """A dot in a label would be taken for the start of the extension.

    >>> without_dots("sub-01_acq-0.8mm_T1w.nii.gz")
    'sub-01_acq-0p8mm_T1w.nii.gz'
    """
    entities, separator, ending = name.rpartition("_")
    return entities.replace(".", "p") + separator + ending


def preference(path: Path) -> tuple[int, bool, bool, str]:
    suffix = path.name.rpartition("_")[2].partition(".")[0]
    rank = list(SUFFIXES).index(suffix) if suffix in SUFFIXES else len(SUFFIXES)
    return rank, "_desc-preproc_" not in path.name, path.suffix != ".gz", path.name


def is_not_magnitude(path: Path, part: str | None) -> bool:
    if part == "real":  # alone, it is a phase-sensitive reconstruction and shows anatomy
        imaginary = path.with_name(path.name.replace("part-real", "part-imag"))
        return is_listed(imaginary)
    return part in ("phase", "imag")


def output_entities(relative: PurePosixPath) -> Entities:
    """Return the entities that outputs can carry. The folders decide on subject and session.

    >>> output_entities(PurePosixPath("sub-1/anat/sub-1_acq-fast_inv-2_MP2RAGE.nii"))
    (('sub', '1'), ('acq', 'fast+inv2'))
    """
    found = {
        key: value
        for key, value in entities_in(without_dots(relative.name)).items()
        if key not in ("sub", "ses") and LABEL.fullmatch(value) and (key not in NUMBERED or value.isdecimal())
    }
    if further := [key + found[key] for key in COLLECTION_ENTITIES if key in found]:
        found["acq"] = "+".join(filter(None, [found.get("acq"), *further]))
    if "space" in found and "cohort" in found:
        found["space"] += f"+{found['cohort']}"
    for folder in relative.parts[:-2]:
        key, _, found[key] = folder.partition("-")
    return tuple((key, found[key]) for key in ENTITIES if key in found)


def template_space_in(path: str) -> str | None:
    return template_space_of(output_entities(PurePosixPath(path)))


def variant_of(name: Name) -> str:
    """Return the entities that make a scan look different. Change is measured between scans that share them.

    >>> variant_of(Name((("sub", "1"), ("ce", "Gad"), ("run", "2"), ("echo", "01")), ("T1w",)))
    'ce-gad_echo-1'
    """
    return "_".join(
        f"{key}-{int(value) if key in NUMBERED else value.lower()}"
        for key, value in name.entities
        if key in _VARIANT_ENTITIES and (key, value) != ("part", "mag")
    )
