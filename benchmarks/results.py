"""Label scans for a benchmark, and keep the results so that it can resume or share them with another."""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

import bids_fil
from benchmarks.common import parser_with_model
from benchmarks.score import REGIONS, array, voxel_counts


@dataclass(frozen=True)
class Result:
    labels: nib.Nifti1Image
    by_index: dict[int, float]  # the reported volumes
    quality: dict[str, float]
    warnings: list[str]

    def volumes(self, regions: Collection[int] = REGIONS) -> np.ndarray:
        return np.array([self.by_index.get(index, 0) for index in regions])

    def counted(self) -> np.ndarray:
        return voxel_counts(array(self.labels)) * abs(np.linalg.det(self.labels.affine))


class Results:
    def __init__(self, args: argparse.Namespace) -> None:
        self._model = args.model or bids_fil.load_model()
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = args.keep or Path(self._temporary.name)
        self._folder.mkdir(parents=True, exist_ok=True)

    def of(self, name: str, scan: Callable[[], Any], lesion_mask: Any = None) -> Result:
        """Return the labelling called ``name``. ``scan`` is called only if there is none yet."""
        labels, record = self._folder / f"{name}.nii.gz", self._folder / f"{name}.json"
        if not record.exists():
            result = bids_fil.label(scan(), self._model, lesion_mask=lesion_mask)
            result.labels.to_filename(labels)
            record.write_text(
                json.dumps(
                    {"volumes": result.volumes, "quality": result.quality, "warnings": result.warnings}
                )
            )
        stored = json.loads(record.read_text())
        volumes = {region.index: stored["volumes"][region.name] for region in self._model.lookup.regions}
        return Result(nib.load(labels), volumes, stored["quality"], stored["warnings"])

    def of_file(self, path: Path) -> Result:
        return self.of(path.name.removesuffix(".nii.gz"), lambda: path)


def run_parts(description: str | None, *parts: Callable[[Results], None]) -> None:
    """Be the command of a benchmark whose parts each print a table."""
    by_name = {part.__name__: part for part in parts}
    parser = parser_with_model(description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument(
        "--keep",
        type=Path,
        metavar="DIR",
        help="keep the labellings here; empty it when code or model change",
    )
    args = parser.parse_args()
    results = Results(args)
    for name in args.only:
        by_name[name](results)
        print()
