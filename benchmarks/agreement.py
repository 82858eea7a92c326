"""Dice between labellings of one person from other contrasts."""

from functools import cache

import nibabel as nib
import numpy as np

import bids_fil
from benchmarks.common import DATA, parser_with_model, row
from benchmarks.score import pair_scores
from bids_fil.image.grid import Volume
from bids_fil.io.read import read_label_map
from bids_fil.simulate.render import render
from bids_fil.tissue.classes import Tissue
from tools.data import HEAD_MAPS_CHECK
from tools.head_maps import tissue_map


def simulated(number: int) -> list[nib.Nifti1Image]:
    """Return a head map as T1w, T2w and PDw, at 1 mm."""
    tissues = tissue_map(read_label_map(DATA.head_map(number)).volume)
    fractions = Volume(np.eye(len(Tissue), dtype=np.uint8)[tissues.data], tissues.grid)
    rng = np.random.default_rng(number)
    return [
        nib.Nifti1Image(render(fractions, contrast, tissues.grid, rng).data, tissues.grid.affine)
        for contrast in ("T1w", "T2w", "PDw")
    ]


def main() -> None:
    model = parser_with_model(__doc__).parse_args().model

    @cache
    def head(subject: str, contrasts: str) -> nib.Nifti1Image:
        return bids_fil.label([DATA.head(subject, suffix) for suffix in contrasts.split("+")], model).labels

    row("Pair", "Overall", "Non-cortical", "Cortical")
    for subject, other, align in (
        ("03", "T2w", False),
        ("01", "T2w", True),
        ("02", "PDw", True),
        ("01", "T1w+T2w", False),
    ):
        row(
            f"sub-{subject}, T1w against {other}",
            *pair_scores(head(subject, "T1w"), head(subject, other), align=align),
        )
    scores = [
        pair_scores(bids_fil.label(t1w, model).labels, bids_fil.label(others, model).labels, align=False)
        for t1w, *others in map(simulated, HEAD_MAPS_CHECK)
    ]
    row("simulated heads, T1w against T2w+PDw", *np.mean(scores, axis=0))


if __name__ == "__main__":
    main()
