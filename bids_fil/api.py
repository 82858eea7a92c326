"""The public functions."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from nibabel.spatialimages import SpatialImage
from pydantic import ValidationError

from bids_fil.errors import InputError, list_faults
from bids_fil.io.files import PathLike
from bids_fil.io.read import read_set
from bids_fil.labelling.label import label_scans
from bids_fil.labelling.result import Labelling
from bids_fil.model.lookup import LookupTable, read_lookup
from bids_fil.model.model import Model
from bids_fil.model.settings import DEFAULT_REFINEMENTS, TrainingSettings
from bids_fil.model.storage import load_model
from bids_fil.training.examples import Example
from bids_fil.training.train import train_model

__all__ = ["label", "load_model", "train"]

Image = PathLike | SpatialImage

# Without OpenMP, numba aborts the interpreter if two threads launch parallel kernels at once.
_KERNELS = threading.Lock()


def label(
    scans: Image | Sequence[Image],
    model: Model | PathLike | None = None,
    *,
    refinements: int = DEFAULT_REFINEMENTS,
    lesion_mask: Image | None = None,
) -> Labelling:
    """Label a scan, or several of one head jointly, on the grid of the first.

    ``model`` is a model or its folder; by default the bundled one. ``lesion_mask`` lies on the grid of one
    of the scans. The result has ``labels`` (a nibabel image), ``volumes`` (mm3 by region name), ``quality``
    (measures by name) and ``warnings``. Bad input raises `InputError`.
    """
    if refinements < 0:
        raise InputError(f"refinements must be 0 or more, not {refinements}.")
    read = read_set(_as_set(scans), lesion_mask)
    if not isinstance(model, Model):
        model = _bundled() if model is None else load_model(model)
    with _KERNELS:
        return label_scans(read, model, refinements=refinements)


def train(
    scans: Sequence[Image | Sequence[Image]],
    label_maps: Sequence[Image | None],
    lookup_table: PathLike | Mapping[int, str],
    *,
    name: str = "custom",
    **settings: Any,
) -> Model:
    """Train a model on one scan, or one list of scans, for each person.

    A label map lies on the grid of its person's first scan, or is None for an unlabelled person.
    ``lookup_table`` is a file, or region names by label number. ``settings`` are those of ``--train``.
    """
    if len(scans) != len(label_maps):
        raise InputError(
            f"Got {len(scans)} scans and {len(label_maps)} label maps. Give None for an unlabelled scan."
        )
    try:
        chosen = TrainingSettings(**settings)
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
    with _KERNELS, tempfile.TemporaryDirectory(prefix="bids-fil-") as work_dir:
        return train_model(
            examples, lookup, chosen, name=name, template=_bundled().template, work_dir=Path(work_dir)
        )


@cache
def _bundled() -> Model:
    return load_model()


def _as_set(scans: Image | Sequence[Image]) -> tuple[Image, ...]:
    if isinstance(scans, str | os.PathLike | SpatialImage):
        return (scans,)
    if not len(scans):
        raise InputError("Expected at least one scan, got an empty list.")
    return tuple(scans)
