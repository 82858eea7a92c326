"""What labelling a scan gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import nibabel as nib

from bids_fil.image.grid import Array, Floats, Volume
from bids_fil.io.scan import Scan
from bids_fil.model.lookup import LookupTable

TISSUES = ("GM", "WM", "CSF")  # numbered from 1 in a tissue map; 0 is everything else


class RegionRow(NamedTuple):
    volume: float  # mm3, as are ``counted`` and ``lesion``
    counted: float
    quality: float | None = None
    lesion: float | None = None


@dataclass(frozen=True, eq=False)
class Labelling:
    """``labels``, ``volumes``, ``quality`` and ``warnings`` are public. Arrays lie on ``scan.grid``."""

    scan: Scan  # the first scan of the set
    lookup: LookupTable
    label_map: Array  # the protocol's own numbers; 0 is no region
    volumes: dict[str, float]  # mm3 by region name, in the order of the lookup table; the best estimate
    confidence: Array  # uint8: 255 times the probability of the voxel's label
    tissue: Array  # uint8, (3, *shape): 255 times the fraction of each of TISSUES
    tissue_map: Array  # uint8
    template_map: Array  # uint8: the tissue map of the warped template, to judge the registration by
    brain_mask: Array  # bool: brain tissue and ventricles
    tissue_volumes: dict[str, float]  # mm3 of each of TISSUES
    intracranial_volume: float | None  # mm3; None if the scan is stripped or the skull is cut
    stripped: bool
    cut_regions: frozenset[int]  # regions that lie partly or wholly outside the field of view
    quality: dict[str, float]  # a value for each of `quality.MEASURES`
    region_quality: dict[int, float]  # by index, from 0 to 1
    doubtful_regions: frozenset[int]
    lesion_volumes: dict[int, float]  # mm3 of each region in the lesion mask; empty without one
    warnings: tuple[str, ...]
    corrected: tuple[Floats, ...]  # each scan of the set without its bias, on its own grid; only if asked for
    points_to_template: Volume  # for nodes in the scan's world, their position in the template's
    points_to_scan: Volume  # the inverse, on a coarse grid in the template's world
    preparation: bytes  # lets training skip this scan's registration; see `preparation`

    @cached_property
    def labels(self) -> nib.Nifti1Image:
        """The label map, on exactly the grid of the first scan."""
        return self.scan.to_image(self.label_map)
