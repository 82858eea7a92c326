"""All of a head that its labels are made from: tissue, and a warp."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bids_fil.compiled.threads import fill_planes
from bids_fil.image.grid import Array, Volume
from bids_fil.image.smooth import smooth_bytes
from bids_fil.labelling.fitted import FittedScans
from bids_fil.network.network import Network
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN_VIEW, HAS_DATA, SULCAL_FLUID, BrainClass
from bids_fil.tissue.classify import classify
from bids_fil.tissue.context import classify_in_context, near_brain, near_template
from bids_fil.tissue.observation import Observation

_REGISTER = Schedule(steps=20, fluid=3, elastic=1.15)


@dataclass(frozen=True, eq=False)
class RegisteredTissue:
    fractions: Volume  # uint8 255ths of `context.OUTPUTS`; all 0 where there are no data
    warp: Warp  # from the template's world to the scan's
    masked: Array = field(default_factory=partial(np.zeros, 0, int))  # flat indices of a lesion's voxels

    @classmethod
    def of(cls, observation: Observation, rows: Array, warp: Warp) -> RegisteredTissue:
        rows[observation.masked] = 0
        return cls(observation.to_volume(rows), warp, observation.voxels[observation.masked])

    @property
    def voxels(self) -> Array:
        """The flat indices of the voxels that get a label."""
        return np.append(np.flatnonzero(self.fractions.data.view(np.uint64) != 0), self.masked).astype(
            np.int32
        )

    @property
    def brain_view(self) -> Volume:
        """The fractions in `BRAIN_VIEW`, where the fluid in sulci is outside the brain."""

        def view(planes: slice) -> Array:
            data = self.fractions.data[planes].copy()
            has_data, outside = data.view(np.uint64)[..., 0] != 0, data[..., BrainClass.OUTSIDE]
            outside += np.minimum(data[..., SULCAL_FLUID], 255 - outside)
            np.multiply(has_data, np.uint8(255), out=data[..., HAS_DATA])
            return data

        return Volume(fill_planes(np.empty_like(self.fractions.data), view), self.fractions.grid)


def register_tissue(fitted: FittedScans, refine: bool = True) -> RegisteredTissue:
    """Classify by the template's network and register, twice with ``refine``: each helps the other.

    Without a network the mixture decides.
    """
    observation, template, fit = fitted.observation, fitted.template, fitted.fit
    if template.network is None:
        fractions = classify(observation, template, fit, BRAIN_VIEW, in_bytes=True)
        fractions[:, SULCAL_FLUID] = 0
        return RegisteredTissue.of(observation, fractions, fit.warp)
    near = near_template(observation, template, fit)
    first = _classified_and_registered(template.network, fitted, near)
    if not refine:
        return first
    near, fitted = (
        near_brain(observation, first.fractions),
        replace(fitted, fit=replace(fit, warp=first.warp)),
    )
    del first
    return _classified_and_registered(template.network, fitted, near)


def _classified_and_registered(network: Network, fitted: FittedScans, near: Array) -> RegisteredTissue:
    observation, template, fit = fitted.observation, fitted.template, fitted.fit
    found = RegisteredTissue.of(
        observation, classify_in_context(network, observation, template, fit, near), fit.warp
    )
    subject = smooth_bytes(found.brain_view, 1.05)  # not decimated: the grid's parity has no say
    return replace(found, warp=deform(template.view_at(BRAIN_VIEW, 2), subject, fit.warp, _REGISTER))
