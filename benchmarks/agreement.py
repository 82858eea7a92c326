"""Dice between labellings of one person from other contrasts."""

import nibabel as nib
import numpy as np

from benchmarks.common import DATA, row
from benchmarks.results import Results, run_parts
from benchmarks.score import Scores, pair_scores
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


def heads(results: Results) -> None:
    row("Pair", "Overall", "Non-cortical", "Cortical")
    for subject, other, align in ("03", "T2w", False), ("01", "T2w", True), ("02", "PDw", True):
        pair = (results.of_file(DATA.head(subject, suffix)).labels for suffix in ("T1w", other))
        row(f"sub-{subject}, T1w against {other}", *pair_scores(*pair, align=align))
    both = results.of("sub-01_joint", lambda: [DATA.head("01"), DATA.head("01", "T2w")])
    alone = results.of_file(DATA.head("01"))
    row("sub-01, T1w against T1w+T2w", *pair_scores(alone.labels, both.labels, align=False))


def simulations(results: Results) -> None:
    def scores(number: int) -> Scores:
        t1w, *others = simulated(number)
        first = results.of(f"head-{number}_T1w", lambda: t1w)
        second = results.of(f"head-{number}_T2wPDw", lambda: others)
        return pair_scores(first.labels, second.labels, align=False)

    row("simulated heads, T1w against T2w+PDw", *np.mean(list(map(scores, HEAD_MAPS_CHECK)), axis=0))


if __name__ == "__main__":
    run_parts(__doc__, heads, simulations)
