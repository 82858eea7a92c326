"""Dice between labellings of one person from other contrasts, and from rescans."""

import tempfile
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_fil
from benchmarks.common import (
    DATA,
    array,
    head,
    parser_with_model,
    row,
    scorer,
    validation_scans,
    volume_ratios,
)
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_label_map
from bids_fil.simulate.render import render
from bids_fil.tissue.classes import Tissue
from tools.head_maps import tissue_map

CHECK_HEADS = range(16, 21)  # no part of the template


def simulated(number: int, folder: Path) -> list[Path]:
    """Write a head map as T1w, T2w and PDw, at 1 mm."""
    tissues = tissue_map(read_label_map(DATA / f"head-maps/head-{number}.nii.gz").volume)
    fractions = Volume(np.eye(len(Tissue), dtype=np.uint8)[tissues.data], tissues.grid)
    rng, paths = np.random.default_rng(number), []
    for contrast in "T1w", "T2w", "PDw":
        paths.append(folder / f"head-{number}_{contrast}.nii")
        nib.Nifti1Image(render(fractions, contrast, tissues.grid, rng).data, tissues.grid.affine).to_filename(
            paths[-1]
        )
    return paths


def main() -> None:
    model = parser_with_model(__doc__).parse_args().model
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        @cache
        def labels(*scans: Path) -> Path:
            path = folder / f"{len(list(folder.iterdir()))}.nii"
            bids_fil.label(scans, model).labels.to_filename(path)
            return path

        pair = scorer().pair
        t1w, t2w = head("01", "T1w"), head("01", "T2w")
        row("Pair", "Overall", "Non-cortical", "Cortical")
        row("sub-03, T1w against T2w", *pair(labels(head("03", "T1w")), labels(head("03", "T2w")), True))
        row("sub-01, T1w against T2w", *pair(labels(t1w), labels(t2w)))
        row("sub-02, T1w against PDw", *pair(labels(head("02", "T1w")), labels(head("02", "PDw"))))
        row("sub-01, T1w against T1w+T2w", *pair(labels(t1w), labels(t1w, t2w), True))
        second = [scan for scan in validation_scans() if "ses-2" in scan.name]
        rescans = [(labels(Path(str(s).replace("ses-2", "ses-1"))), labels(s)) for s in second]
        row("miccai-validation, rescans", *np.mean([pair(*maps) for maps in rescans], axis=0))
        heads = [simulated(number, folder) for number in CHECK_HEADS]
        scores = [pair(labels(first), labels(*others), True) for first, *others in heads]
        row("simulated heads, T1w against T2w+PDw", *np.mean(scores, axis=0))
        changes = [volume_ratios(*map(array, maps)) for maps in rescans]
        print(f"A region's volume differs between rescans by {np.abs(changes).mean():.1%} on average.")


if __name__ == "__main__":
    main()
