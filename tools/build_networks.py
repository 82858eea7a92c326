"""The stages in which the bundled tissue networks are trained, from easy material to real scans."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Array
from bids_fil.io.read import read_scan
from bids_fil.labelling.prepare import prepare
from bids_fil.labelling.registered_tissue import register_tissue
from bids_fil.network.network import Network
from bids_fil.progress import Progress
from bids_fil.tissue.context import FEATURES, OUTPUTS
from bids_fil.tissue.networks import TissueNetworks
from bids_fil.tissue.template import Template
from bids_fil.training.workspace import Workspace, checkpointed
from tools.acquire import FLAIR, PDW, T1W, T2W
from tools.anatomy import Anatomy
from tools.fitted_heads import KnownHead, labelled_head, paired_head, simulated_heads
from tools.tissue_network import Source, drawn, near_brain, quarried, trained, untrained

# Each anatomy is scanned in one set of each row, in turn.
_SIMULATED_SETS = (
    ([T2W], [T2W], [T2W], [T2W, PDW]),
    ([FLAIR], [FLAIR], [PDW], [FLAIR], [T1W, FLAIR]),
    ([T1W],),
)
Lazy = Callable[[], Source]  # a stage that is finished needs no material


class Stage(NamedTuple):
    steps: int
    pace: float  # of the learning rates


@dataclass(frozen=True, eq=False)
class People:
    """Some of a workspace's labelled scans, and what is made of them."""

    workspace: Workspace
    members: Sequence[int]

    @cached_property
    def anatomies(self) -> list[Anatomy]:
        def anatomy(n: int) -> Anatomy:
            fitted = self.workspace.fitted(n)
            return Anatomy.of(fitted, self.workspace.examples[n].read_label_map(fitted.scans[0]).volume)

        return list(map(anatomy, self.members))

    def labelled(self) -> Iterator[KnownHead]:
        return map(labelled_head, map(self.workspace.fitted, self.members), self.anatomies)

    def simulated(self) -> Iterator[KnownHead]:
        for n, anatomy in zip(self.members, self.anatomies, strict=True):
            sets = [row[n % len(row)] for row in _SIMULATED_SETS]
            yield from simulated_heads(anatomy, sets, self.workspace.template, np.random.default_rng(n))


def paired_heads(pairs: Sequence[Sequence[Path]], teacher: Template) -> Iterator[KnownHead]:
    """Each contrast of a person alone, with the model-labelled tissue of all of them."""
    for paths in pairs:
        scans = list(map(read_scan, paths))
        joint = prepare(scans, teacher)
        tissue = register_tissue(joint).fractions
        for scan, motion in zip(scans, joint.motions, strict=True):
            yield paired_head(prepare([scan], teacher), tissue, motion)


def build_networks(
    first: People, joining: People, pairs: Sequence[Sequence[Path]], effort: float, progress: Progress
) -> TissueNetworks:
    """``joining`` come in at the last stage, and may be nobody. ``effort`` scales the steps of all stages."""
    template, folder = first.workspace.template, first.workspace.folder

    def train(name: str, start: Network, stage: Stage, *sources: tuple[float, Lazy]) -> Network:
        def compute() -> dict[str, Array]:
            report = partial(progress, f"training the tissue network: {name}")
            report(0)
            made = [(share, make()) for share, make in sources]
            return trained(start, made, round(stage.steps * effort), stage.pace, report).to_arrays("network")

        return Network.from_arrays(checkpointed(folder / name, compute), "network", FEATURES, OUTPUTS)

    def material(heads: Callable[[], Iterator[KnownHead]]) -> tuple[Lazy, Lazy]:
        """Return the heads as the coarse and as the fine network meet them."""
        fitted = cache(lambda: list(heads()))
        return (
            cache(lambda: quarried([head.coarse(template) for head in fitted()], template)),
            cache(lambda: near_brain(quarried([head.fine(template, guide) for head in fitted()], template))),
        )

    def pieces(people: People) -> Lazy:
        return lambda: near_brain(drawn(people.anatomies))

    real_2mm, real = material(first.labelled)
    simulated_2mm, simulated = material(first.simulated)
    start = train("start", untrained(), Stage(10_000, 1), (1, lambda: drawn(first.anatomies)))
    guide = train("coarse-1", start, Stage(1600, 0.6), (0.2, real_2mm), (0.8, simulated_2mm))
    fine = train("fine-0", start, Stage(1500, 0.5), (1, pieces(first)))
    fine = train("fine-1", fine, Stage(1300, 0.4), (0.25, pieces(first)), (0.4, simulated), (0.35, real))

    teacher = replace(template, networks=TissueNetworks(fine, guide))
    paired_2mm, paired = material(partial(paired_heads, pairs, teacher))
    for_coarse = (0.45, simulated_2mm), (0.25, real_2mm), (0.3, paired_2mm)
    for_fine = (0.15, pieces(first)), (0.25, simulated), (0.3, real), (0.3, paired)
    coarse = train("coarse-2", guide, Stage(800, 0.35), *for_coarse)
    fine = train("fine-2", fine, Stage(1000, 0.35), *for_fine)

    if joining.members:
        more_2mm, more = material(joining.labelled)
        coarse = train("coarse-3", coarse, Stage(400, 0.2), *for_coarse, (0.25, more_2mm))
        fine = train("fine-3", fine, Stage(600, 0.2), *for_fine, (0.15, pieces(joining)), (0.25, more))
    return TissueNetworks(fine, coarse)
