"""The data folder, and the scoring script beside it, which shares no code with the product."""

import argparse
import importlib.util
import os
from functools import cache
from pathlib import Path
from types import ModuleType

import nibabel as nib
import numpy as np

import bids_fil
from bids_fil.io.text import read_table

DATA = Path(os.environ.get("BIDS_FIL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@cache
def scorer() -> ModuleType:
    spec = importlib.util.spec_from_file_location("score", DATA.parent / "score.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def parser_with_model(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--model", type=bids_fil.load_model, help="a model's folder; default: the bundled one"
    )
    return parser


def head(subject: str, suffix: str, session: int = 1) -> Path:
    return DATA / f"heads/sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}_{suffix}.nii.gz"


def validation_scans() -> dict[Path, Path]:
    """Return the manual label map of each scan."""
    root = DATA / "miccai-validation"
    return {
        scan: root / "derivatives/manual" / str(scan.relative_to(root)).replace("_T1w", "_dseg")
        for scan in sorted(root.glob("sub-*/*/anat/*_T1w.nii.gz"))
    }


def ixi_checks() -> dict[Path, Path]:
    """Return DLMUSE's label map of each IXI scan that took no part in the template."""
    root = DATA / "ixi-2mm"
    people = read_table(root / "participants.tsv", required=("participant_id", "use"))
    return {
        root / f"{name}/anat/{name}_T1w.nii.gz": root / f"derivatives/dlmuse/{name}/anat/{name}_dseg.nii.gz"
        for name in (person["participant_id"] for person in people if person["use"] == "check")
    }


def array(image: Path | nib.Nifti1Image) -> np.ndarray:
    return np.asarray((nib.load(image) if isinstance(image, Path) else image).dataobj).astype(np.int32)


def volume_ratios(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the log of each scored region's voxel count in ``second`` over that in ``first``."""
    regions = list(scorer().NEUROMORPHOMETRICS)
    a, b = (np.bincount(x.ravel(), minlength=max(regions) + 1)[regions] + 1 for x in (first, second))
    return np.log(b / a)


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)
