"""SAMSEG's longitudinal mode beside ours, on one person. `run_samseg_long` has to be on the PATH."""

import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import linalg, ndimage

from benchmarks.atrophy import DEEP
from benchmarks.common import log_ratio, row
from benchmarks.longitudinal import paths, recovered, shrinking_rescan, together
from benchmarks.results import Results, run_parts
from benchmarks.score import centroid_motion
from benchmarks.volumes import percent, totals
from tools.data import MICCAI_RESCANNED

SUBJECT = MICCAI_RESCANNED[0]


def halfway(results: Results, rescan: nib.Nifti1Image) -> list[nib.Nifti1Image]:
    """SAMSEG wants the sessions on one grid. Each is moved half of the way, as FreeSurfer would do."""
    first = nib.load(paths(SUBJECT)[0])
    motion = centroid_motion(*(results.of_file(path).labels for path in paths(SUBJECT)))
    half, moved = linalg.sqrtm(np.linalg.inv(rescan.affine) @ motion @ first.affine).real, []
    for scan, to_voxel in (first, np.linalg.inv(half)), (rescan, half):
        data = scan.get_fdata(dtype=np.float32)
        brain = ndimage.affine_transform((data > 0) * np.float32(1), to_voxel, 0, first.shape, order=1) > 0.5
        values = ndimage.affine_transform(data, to_voxel, 0, first.shape, order=3)
        moved.append(nib.Nifti1Image(np.maximum(values, 0) * brain, first.affine))
    return moved


def deep_volumes(statistics: Path) -> np.ndarray:
    """Lines are such as ``# Measure Left-Thalamus, 7000.5, mm^3``."""
    rows = [line.split(",") for line in statistics.read_text().lower().splitlines()]
    return np.array([sum(float(volume) for name, volume, _ in rows if f"-{s}" in name) for s in DEEP])


def samseg_change(results: Results, name: str, rescan: nib.Nifti1Image) -> np.ndarray:
    folder = results.folder / f"sub-{SUBJECT}_samseg_{name}"
    tables = [folder / f"tp00{session}/samseg.stats" for session in (1, 2)]
    if not tables[-1].exists():
        folder.mkdir(exist_ok=True)
        command = ["run_samseg_long", "--output", folder]
        for session, scan in enumerate(halfway(results, rescan), 1):
            scan.to_filename(path := folder / f"session-{session}.nii.gz")
            command += ["--timepoint", path]
        with (folder / "log.txt").open("w") as log:
            subprocess.run(command, check=True, stdout=log, stderr=log)
    return log_ratio(*map(deep_volumes, tables))


def rescans(results: Results) -> None:
    theirs = samseg_change(results, "rescans", nib.load(paths(SUBJECT)[1]))
    ours = log_ratio(*map(totals, together(results, SUBJECT)))[: len(DEEP)]
    row("Difference between rescans", *DEEP, "mean")
    for name, values in ("SAMSEG", np.abs(theirs)), ("bids-fil", np.abs(ours)):
        row(name, *map(percent, values), percent(values.mean()))


def atrophy(results: Results) -> None:
    shrinking = shrinking_rescan(results, SUBJECT)
    truth = log_ratio(shrinking.volumes(0), shrinking.volumes(1))[: len(DEEP)]
    theirs = samseg_change(results, "atrophy", shrinking.scan(1)) / truth
    row("Change shown", *DEEP, "mean")
    for name, values in ("SAMSEG", theirs), ("bids-fil", recovered(results, SUBJECT)[: len(DEEP)]):
        row(name, *values, values.mean())


if __name__ == "__main__":
    run_parts(__doc__, rescans, atrophy)
