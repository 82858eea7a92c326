"""A set of scans with the tissue model fitted to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.image.grid import Affine, Floats, Volume
from bids_fil.image.resample import grid_points, sample
from bids_fil.io.scan import Scan
from bids_fil.register.affine import Placement
from bids_fil.tissue.classes import Tissue
from bids_fil.tissue.classify import classify
from bids_fil.tissue.estimate import Fit
from bids_fil.tissue.match import matches
from bids_fil.tissue.observation import Observation
from bids_fil.tissue.template import Template


@dataclass(frozen=True, eq=False)
class FittedScans:
    scans: Sequence[Scan]
    template: Template
    motions: Sequence[Affine]  # from the first scan's world to each scan's
    offsets: Sequence[float]  # the intensity of each scan that the bias field leaves as it is
    placement: Placement
    observation: Observation
    fit: Fit

    @cached_property
    def matches(self) -> list[float]:
        return matches(self.observation, self.template, self.fit)

    @property
    def contrast(self) -> float:
        """The distance between the means of cortex and white matter, in standard deviations."""
        mixture, both = self.fit.mixture, [Tissue.CORTEX, Tissue.WHITE]
        gap, spread = np.diff(mixture.means[both], axis=0), mixture.variances[both].mean(axis=0)
        return float(np.sqrt((gap**2 / spread).sum()))

    def fractions(self) -> Floats:
        """Return a row of class fractions for each voxel of ``observation``."""
        return classify(self.observation, self.template, self.fit, np.eye(len(Tissue), dtype=np.float32))

    def without_bias(self, channel: int) -> Floats:
        """Return one of the scans, corrected, on its own grid."""
        scan, gain, offset = (
            self.scans[channel],
            self.fit.log_gains[channel],
            np.float32(self.offsets[channel]),
        )
        # With a channel axis the gain continues beyond its grid, where the head was not modelled.
        gain = Volume(np.repeat(gain.data[..., None], 4, axis=-1), gain.grid.moved(self.motions[channel]))
        out = np.empty_like(scan.volume.data)
        for x, plane in enumerate(scan.volume.data):
            points = grid_points(scan.grid.crop([slice(x, x + 1), slice(None), slice(None)]))
            out[x] = (plane - offset) * np.exp(sample(gain, points)[:, 0]).reshape(plane.shape) + offset
        return out
