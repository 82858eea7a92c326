"""The public functions."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nibabel.spatialimages import SpatialImage
from pydantic import ValidationError

from bids_fil.errors import InputError, list_faults
from bids_fil.io.files import PathLike
from bids_fil.io.read import read_set
from bids_fil.io.scan import Scan
from bids_fil.labelling.result import Labelling
from bids_fil.longitudinal import series
from bids_fil.model.aparcaseg import AnyAtlas, models_for
from bids_fil.model.atlases import load_atlas, load_bundled
from bids_fil.model.lookup import LookupTable
from bids_fil.model.lookup_files import read_lookup
from bids_fil.model.model import Model
from bids_fil.model.settings import DEFAULT_ATLAS, DEFAULT_REFINEMENTS, PRESETS, TrainingSettings
from bids_fil.model.storage import load_model
from bids_fil.pipeline.derive import with_derived
from bids_fil.pipeline.label import label_scans
from bids_fil.training.examples import Example
from bids_fil.training.train import train_model

__all__ = ["label", "label_series", "load_model", "train"]

Image = PathLike | SpatialImage
_IMAGE_TYPES = str, os.PathLike, SpatialImage

# A call takes all cores, and limits BLAS for the whole process.
_KERNELS = threading.Lock()


def label(
    scans: Image | Sequence[Image],
    model: Model | PathLike | None = None,
    *,
    refinements: int = DEFAULT_REFINEMENTS,
    lesion_mask: Image | None = None,
    atlas: str | None = None,
) -> Labelling:
    """Label a scan, or several of one head jointly, on the grid of the first.

    ``atlas`` names a bundled protocol; ``model`` is a trained model or its folder. ``lesion_mask`` lies on
    the grid of one of the scans. The result has ``labels`` (a nibabel image), ``volumes`` (mm3 by region
    name), ``quality`` (measures by name) and ``warnings``. Bad input raises `InputError`.
    """
    _check_refinements(refinements)
    read = read_set(_as_set(scans), lesion_mask)
    chosen = _choose(model, atlas)
    with _KERNELS:
        return with_derived([chosen], label_scans(read, models_for([chosen]), refinements=refinements))[
            chosen
        ]


def label_series(
    sessions: Sequence[Image | Sequence[Image]],
    model: Model | PathLike | None = None,
    *,
    refinements: int = DEFAULT_REFINEMENTS,
    lesion_masks: Sequence[Image | None] | None = None,
    atlas: str | None = None,
) -> list[Labelling]:
    """Label one person's sessions together, and return a result of `label` for each, in their order.

    A session is a scan, or a list of scans with the same contrasts as the other sessions. If a session is
    refused, as one of another person is, `InputError` names it.
    """
    _check_refinements(refinements)
    if isinstance(sessions, _IMAGE_TYPES) or not len(sessions):
        raise InputError("Expected a list of sessions, each a scan or a list of scans.")
    masks = [None] * len(sessions) if lesion_masks is None else lesion_masks
    if isinstance(masks, _IMAGE_TYPES) or len(masks) != len(sessions):
        raise InputError(
            f"Expected a list of {len(sessions)} lesion masks. Give None for a session without one."
        )
    readers = [partial(_read_session, n, _as_set(scans), masks[n]) for n, scans in enumerate(sessions)]
    chosen, labellings = _choose(model, atlas), []
    with (
        _KERNELS,
        tempfile.TemporaryDirectory(prefix="bids-fil-") as work_dir,
        closing(
            series.label_series(readers, models_for([chosen]), Path(work_dir), refinements=refinements)
        ) as ends,
    ):
        for end in ends:
            if isinstance(end, series.Refused):
                raise end.error
            labellings.append(with_derived([chosen], end.labellings)[chosen])
    return labellings


def train(
    scans: Sequence[Image | Sequence[Image]],
    label_maps: Sequence[Image | None],
    lookup_table: PathLike | Mapping[int, str],
    *,
    name: str = "custom",
    preset: str = "default",
    **settings: Any,
) -> Model:
    """Train a model on one scan, or one list of scans, for each person.

    A label map lies on the grid of its person's first scan, or is None for an unlabelled person.
    ``lookup_table`` is a file, or region names by label number. ``preset`` and ``settings`` are those of
    ``--train``.
    """
    if len(scans) != len(label_maps):
        raise InputError(
            f"Got {len(scans)} scans and {len(label_maps)} label maps. Give None for an unlabelled scan."
        )
    if preset not in PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    try:
        chosen = TrainingSettings(**PRESETS[preset].model_dump() | settings)
        lookup = (
            LookupTable.from_names(lookup_table)
            if isinstance(lookup_table, Mapping)
            else read_lookup(lookup_table)
        )
    except ValidationError as error:
        raise InputError(f"Cannot train with these arguments: {list_faults(error)}.") from error
    examples = [
        Example(str(n), str(n), _as_set(s), m) for n, (s, m) in enumerate(zip(scans, label_maps, strict=True))
    ]
    base = load_bundled(DEFAULT_ATLAS)
    with _KERNELS, tempfile.TemporaryDirectory(prefix="bids-fil-") as work_dir:
        return train_model(
            examples,
            lookup,
            chosen,
            name=name,
            template=base.template,
            base=base.label_model,
            work_dir=Path(work_dir),
        )


def _choose(model: Model | PathLike | None, atlas: str | None) -> AnyAtlas:
    if model is None:
        return load_atlas(DEFAULT_ATLAS if atlas is None else atlas)
    if atlas is not None:
        raise InputError("Give either a model or the name of a bundled atlas, not both.")
    return model if isinstance(model, Model) else load_model(model)


def _check_refinements(refinements: int) -> None:
    if refinements < 0:
        raise InputError(f"refinements must be 0 or more, not {refinements}.")


def _read_session(number: int, images: Sequence[Image], lesion_mask: Image | None) -> list[Scan]:
    """Images in memory have no names that would tell the sessions apart."""
    scans = read_set(images, lesion_mask)
    return [replace(scan, name=f"{scan.name} (session {number + 1})") for scan in scans]


def _as_set(scans: Image | Sequence[Image]) -> tuple[Image, ...]:
    if isinstance(scans, _IMAGE_TYPES):
        return (scans,)
    if not len(scans):
        raise InputError("Expected at least one scan, got an empty list.")
    return tuple(scans)
