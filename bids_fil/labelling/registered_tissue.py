"""All of a head that its labels are made from: tissue, and a warp."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bids_fil.image.grid import Volume
from bids_fil.image.resample import halve, to_bytes
from bids_fil.image.smooth import smooth
from bids_fil.labelling.prepare import Head
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN_CLASSES, BRAIN_VIEW
from bids_fil.tissue.context import classify_in_context
from bids_fil.tissue.fit import classify

_REGISTER = Schedule(steps=20, fluid=3, elastic=1.15)


@dataclass(frozen=True, eq=False)
class Evidence:
    shares: Volume  # uint8 255ths of `context.OUTPUTS`; all 0 where there are no data
    warp: Warp  # from the template's world to the scan's

    @property
    def tissue(self) -> Volume:
        """The shares in `BRAIN_VIEW`, where the fluid in sulci is outside the brain."""
        data = self.shares.data.copy()
        outside, last = data[..., BRAIN_CLASSES - 1], data[..., BRAIN_CLASSES]
        outside += np.minimum(last, 255 - outside)
        np.multiply(self.shares.data.view(np.uint64)[..., 0] != 0, np.uint8(255), out=last)
        return Volume(data, self.shares.grid)


def find_evidence(head: Head, refine: bool = True) -> Evidence:
    """Classify by the template's network and register, twice with ``refine``: each helps the other.

    Without a network the mixture decides.
    """
    seen, template, fit = head.seen, head.template, head.fit
    if template.network is None:
        shares = to_bytes(classify(seen, template, fit, BRAIN_VIEW))
        shares[:, BRAIN_CLASSES] = 0
        return Evidence(seen.to_volume(shares), fit.warp)
    for _ in range(2 if refine else 1):
        found = Evidence(seen.to_volume(classify_in_context(template.network, seen, template, fit)), fit.warp)
        coarse = smooth(halve(found.tissue), 0.6)
        np.divide(coarse.data, 255, out=coarse.data)
        fit = replace(fit, warp=deform(template.seen_as(BRAIN_VIEW, 2), coarse, fit.warp, _REGISTER))
    return replace(found, warp=fit.warp)
