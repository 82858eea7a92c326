"""Refuse examples that no model could learn from, all of them at once."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence

import numpy as np

from bids_fil.errors import InputError
from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.io.read import read_label_map
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.model.lookup import LookupTable
from bids_fil.progress import Progress
from bids_fil.tissue.classes import HAS_DATA
from bids_fil.training.examples import Example

log = logging.getLogger(__name__)

_MOST_OUT_OF_REACH = 0.2  # of a label map


def check_examples(examples: Sequence[Example], lookup: LookupTable, progress: Progress) -> frozenset[str]:
    """Read everything once. Return the digests of the labelled scans."""
    if all(example.labels is None for example in examples):
        raise InputError("Training needs at least one scan with a label map.")
    digests: set[str] = set()

    def check(n: int) -> None:
        example = examples[n]
        read = example.read_scans()
        if example.labels is not None:
            example.read_labels(lookup)
            digests.update(scan.digest for scan in read)
            read.append(read_label_map(example.labels, like=read[0]))
        for image in read:
            for warning in image.warnings:
                log.warning("%s", warning)

    for_each_example(len(examples), check, "checking the inputs", progress)
    return frozenset(digests)


def check_reach(name: str, manual: Volume, registered: RegisteredTissue, grid: Grid) -> None:
    """Refuse labels that lie where a model has no patches or no tissue, and so could never give them."""
    points = grid_points(manual.grid, np.flatnonzero(manual.data))
    has_tissue = (
        sample(Volume(registered.brain_view.data[..., HAS_DATA], registered.fractions.grid), points) > 127
    )
    has_patch = sample(Volume(np.ones(grid.shape, np.float32), grid), registered.warp.inverse()(points)) > 0
    if (lost := 1 - np.mean(has_tissue & has_patch)) > _MOST_OUT_OF_REACH:
        raise InputError(
            f"{name}: {lost:.0%} of its labelled voxels lie outside the cranium or where the scan has no "
            "data. Check that the map belongs to this scan; regions outside the cranium cannot be learned."
        )


def for_each_example(count: int, work: Callable[[int], None], stage: str, progress: Progress) -> None:
    """Go on after a refusal, so that one run names all that is wrong."""
    faults = []
    for n in range(count):
        progress(stage, n / count)
        try:
            work(n)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
