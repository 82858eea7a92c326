"""All of a head that its labels are made from: tissue, and a warp."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bids_fil.image.grid import Array, Volume
from bids_fil.image.resample import to_bytes
from bids_fil.image.smooth import smooth_bytes
from bids_fil.labelling.fitted import FittedScans
from bids_fil.network.network import Network
from bids_fil.register.deform import Schedule, deform
from bids_fil.register.warp import Warp
from bids_fil.tissue.classes import BRAIN_VIEW, HAS_DATA, SULCAL_FLUID, BrainClass
from bids_fil.tissue.classify import classify
from bids_fil.tissue.context import classify_in_context, near_brain, near_template
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import Template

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
        return np.append(np.flatnonzero(self.fractions.data.view(np.uint64)), self.masked)

    @property
    def brain_view(self) -> Volume:
        """The fractions in `BRAIN_VIEW`, where the fluid in sulci is outside the brain."""
        data = self.fractions.data.copy()
        outside = data[..., BrainClass.OUTSIDE]
        outside += np.minimum(data[..., SULCAL_FLUID], 255 - outside)
        np.multiply(self.fractions.data.view(np.uint64)[..., 0] != 0, np.uint8(255), out=data[..., HAS_DATA])
        return Volume(data, self.fractions.grid)


def register_tissue(fitted: FittedScans, refine: bool = True) -> RegisteredTissue:
    """Classify by the template's networks and register, coarsely and then finely: each helps the other.

    Without a coarse network the fine one runs twice, with ``refine``. Without either, the mixture decides.
    """
    observation, template, fit = fitted.observation, fitted.template, fitted.fit
    if template.networks is None:
        fractions = to_bytes(classify(observation, template, fit, BRAIN_VIEW))
        fractions[:, SULCAL_FLUID] = 0
        return RegisteredTissue.of(observation, fractions, fit.warp)
    if template.networks.coarse:
        found = register_coarsely(template.networks.coarse, observation, template, fit)
        near = near_brain(observation, found.fractions)
        return _pass(template.networks.fine, observation, template, replace(fit, warp=found.warp), near)
    for _ in range(2 if refine else 1):
        near = near_template(observation, template, fit)
        found = _pass(template.networks.fine, observation, template, fit, near)
        fit = replace(fit, warp=found.warp)
    return found


def register_coarsely(
    network: Network, observation: Observation, template: Template, fit: Fit
) -> RegisteredTissue:
    """Undo what the mixture's errors did to the warp, such as a putamen that ends where iron darkens it."""
    halved = observation.halved()
    return _pass(network, halved, template, fit, near_template(halved, template, fit))


def _pass(
    network: Network, observation: Observation, template: Template, fit: Fit, near: Array
) -> RegisteredTissue:
    fractions = classify_in_context(network, observation, template, fit, near)
    found = RegisteredTissue.of(observation, fractions, fit.warp)
    subject = found.brain_view
    if subject.grid.spacing.max() < 1.5:  # smoothed but not decimated, so that the grid's parity has no say
        subject = smooth_bytes(subject, 1.05)
    return replace(found, warp=deform(template.view_at(BRAIN_VIEW, 2), subject, fit.warp, _REGISTER))
