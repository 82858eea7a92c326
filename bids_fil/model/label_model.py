"""All that training learns from labelled scans, and its form as named arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.corrector.corrector import Corrector
from bids_fil.corrector.format1 import PerceptronCorrector
from bids_fil.fil.layout import Layout
from bids_fil.fil.patches import Bases, Encoder, PatchModel
from bids_fil.image.grid import Array, Grid
from bids_fil.tissue.classes import BRAIN_CLASSES

_REACH = np.array([72, 92, 76])  # mm from the centre below: the cranium, and some room around it
_CENTRE = np.array([0, 4, -4])


def patch_grid(size: int) -> Grid:
    """Return the 1 mm grid of whole patches, symmetric about the midline, that the patch model works on."""
    half = -(-_REACH // size) * size
    affine = np.eye(4)
    affine[:3, 3] = _CENTRE - half + 0.5
    return Grid(tuple(int(n) for n in 2 * half), affine)


@dataclass(frozen=True, eq=False)
class LabelModel:
    patches: PatchModel
    mirror: Array  # uint16: each label's partner on the other side; itself without mirroring
    corrector: Corrector | PerceptronCorrector | None = None

    @cached_property
    def grid(self) -> Grid:
        return patch_grid(self.patches.encoder.layout.size)

    def to_arrays(self) -> dict[str, Array]:
        encoder = self.patches.encoder
        return {
            "layout": np.array([encoder.layout.size, encoder.layout.mirrored], np.int16),
            "cells": encoder.layout.cells,
            "ranks": encoder.ranks,
            "coupling": encoder.coupling,
            **_bases_to_arrays(encoder.tissue, "tissue"),
            **self.decoder_arrays(),
        }

    def decoder_arrays(self) -> dict[str, Array]:
        """Return all but the encoder."""
        return {
            "mirror": self.mirror,
            **_bases_to_arrays(self.patches.labels, "labels"),
            **(self.corrector.to_arrays() if self.corrector else {}),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], encoder: Encoder | None = None) -> LabelModel:
        """Raise KeyError or ValueError if they do not fit together: the kernels check no bounds."""
        encoder, mirror = encoder or _encoder_from_arrays(arrays), arrays["mirror"]
        patches = PatchModel(encoder, _bases_from_arrays(arrays, "labels"))
        for (classes, class_starts, weights, starts), limit in (
            (encoder.tissue_bases, BRAIN_CLASSES),
            (patches.label_bases, len(mirror)),
        ):
            if (len(classes), len(weights)) != (class_starts[-1], starts[-1]) or classes.max() >= limit:
                raise ValueError("the bases do not fit the patches")
        if len(encoder.coupling) != encoder.coupling_starts[-1] or mirror.max() >= len(mirror):
            raise ValueError("the random field does not fit the patches")
        kind = PerceptronCorrector if "corrector.score" in arrays else Corrector
        corrector = kind.from_arrays(arrays) if "corrector.profiles" in arrays else None
        if corrector and len(corrector.profiles) != len(mirror):
            raise ValueError("the corrector does not fit the labels")
        return cls(patches, mirror, corrector)


def _encoder_from_arrays(arrays: Mapping[str, Array]) -> Encoder:
    size, mirrored = arrays["layout"].tolist()
    grid, cells = patch_grid(max(size, 1)), arrays["cells"]
    if cells.min() < 0 or (cells * size >= grid.shape).any():
        raise ValueError("the patches do not lie on the grid")
    layout = Layout(grid.shape, size, cells, bool(mirrored))
    return Encoder(layout, arrays["ranks"], _bases_from_arrays(arrays, "tissue"), arrays["coupling"])


def _bases_to_arrays(bases: Bases, prefix: str) -> dict[str, Array]:
    return {
        f"{prefix}.class_counts": bases.class_counts,
        f"{prefix}.classes": bases.classes,
        f"{prefix}.weights": bases.weights,
    }


def _bases_from_arrays(arrays: Mapping[str, Array], prefix: str) -> Bases:
    return Bases(
        class_counts=arrays[f"{prefix}.class_counts"],
        classes=arrays[f"{prefix}.classes"],
        weights=arrays[f"{prefix}.weights"],
    )
