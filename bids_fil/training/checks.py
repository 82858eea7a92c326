"""Refuse examples that no model could learn from, all of them at once."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence

import numpy as np

from bids_fil.errors import InputError
from bids_fil.fil.layout import UNLABELLED, Layout
from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.labelling.registered_tissue import RegisteredTissue
from bids_fil.model.label_model import LabelModel
from bids_fil.model.lookup import LookupTable
from bids_fil.model.settings import TrainingSettings
from bids_fil.progress import Progress
from bids_fil.training.examples import Example
from bids_fil.training.samples import Warped

log = logging.getLogger(__name__)

_MOST_OUT_OF_REACH = 0.2  # of a label map
_MOST_OFF_PATCHES = 0.05  # of all labelled voxels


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
            read.append(example.read_label_map(read[0]))
        for image in read:
            for warning in image.warnings:
                log.warning("%s", warning)

    for_each_example(len(examples), check, "checking the inputs", progress)
    return frozenset(digests)


def check_reach(name: str, manual: Volume, registered: RegisteredTissue, grid: Grid) -> None:
    """Refuse labels that lie where a model has no patches or no tissue, and so could never give them."""
    points = grid_points(manual.grid, np.flatnonzero(manual.data))
    has_tissue = sample(Volume(registered.has_data * np.uint8(255), registered.fractions.grid), points) > 127
    has_patch = sample(Volume(np.ones(grid.shape, np.float32), grid), registered.warp.inverse()(points)) > 0
    if (lost := 1 - np.mean(has_tissue & has_patch)) > _MOST_OUT_OF_REACH:
        raise InputError(
            f"{name}: {lost:.0%} of its labelled voxels lie outside the cranium or where the scan has no "
            "data. Check that the map belongs to this scan; regions outside the cranium cannot be learned."
        )


def check_base(settings: TrainingSettings, base: LabelModel | None) -> None:
    if settings.base_encoder and base and (size := base.patches.encoder.layout.size) != settings.patch_size:
        raise InputError(f"The base model's encoder has patches of {size} voxels. Set patch_size to {size}.")


def check_covered(scans: Sequence[Warped], layout: Layout) -> None:
    """Refuse a protocol that lies where a given encoder has no patches."""
    has_patch = np.zeros(np.array(layout.shape) // layout.size, bool)
    has_patch[tuple(layout.cells.T)] = True
    if layout.mirrored:
        has_patch |= has_patch[::-1].copy()
    covered = total = 0
    for labels in (np.load(scan.labels) for scan in scans if scan.labels):
        cells = np.argwhere((labels != 0) & (labels != UNLABELLED)) // layout.size
        covered, total = covered + has_patch[tuple(cells.T)].sum(), total + len(cells)
    if (lost := 1 - covered / max(total, 1)) > _MOST_OFF_PATCHES:
        raise InputError(
            f"{lost:.0%} of the labelled voxels lie where the base model's encoder has no patches. "
            "Train with the default preset, which makes its own."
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
