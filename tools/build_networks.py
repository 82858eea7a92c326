"""The stages in which the bundled tissue networks are trained, from easy material to real scans."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Array
from bids_fil.network.network import Network
from bids_fil.progress import Progress
from bids_fil.tissue.context import FEATURES, OUTPUTS
from bids_fil.tissue.networks import TissueNetworks
from bids_fil.training.workspace import Workspace, checkpointed
from tools.acquire import FLAIR, PDW, T1W, T2W
from tools.anatomy import Anatomy
from tools.fitted_heads import KnownHead, labelled_head, simulated_heads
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


def build_networks(first: People, joining: People, effort: float, progress: Progress) -> TissueNetworks:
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
    for_coarse = (0.75, simulated_2mm), (0.25, real_2mm)
    for_fine = (0.3, pieces(first)), (0.37, simulated), (0.33, real)
    start = train("start", untrained(), Stage(10_000, 1), (1, lambda: drawn(first.anatomies)))
    coarse = guide = train("coarse", start, Stage(2400, 0.6), *for_coarse)
    fine = train("fine", start, Stage(2000, 0.4), *for_fine)
    if joining.members:
        more_2mm, more = material(joining.labelled)
        coarse = train("coarse-joined", coarse, Stage(300, 0.2), *for_coarse, (0.25, more_2mm))
        fine = train("fine-joined", fine, Stage(500, 0.2), *for_fine, (0.15, pieces(joining)), (0.25, more))
    return TissueNetworks(fine, coarse)
