"""A folded sheet of cortex whose thickness, area and volume are known from geometry.

In section, the white surface is half circles joined by straight banks. That section is turned about a tilted
axis, so the gyri are rings and meet the voxels at every angle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Grid, Volume
from bids_fil.labelling.cortex import Anatomy, Cortex
from bids_fil.measures.cortex.find import with_ribbon
from bids_fil.measures.cortex.regions import CorticalValues, measure_cortex
from bids_fil.measures.cortex.ribbon import MARGIN
from bids_fil.model.lookup import LookupTable

T1W, T2W, FLAIR = (100, 62, 22), (40, 62, 140), (70, 100, 15)  # white matter, cortex and fluid
LOOKUP = LookupTable.from_names({1: "rings", 2: "rim"})
_BLADE = 1.5  # mm; half the width of a gyrus's white matter
_BANK = 8.0  # mm
_RINGS = 2  # that are measured, with half a gyrus on either side
_FINE = 3  # samples along a voxel's edge


@dataclass(frozen=True)
class Phantom:
    thickness: float
    gap: float  # mm of fluid between the banks of a sulcus
    spacing: tuple[float, float, float] = (1, 1, 1)
    blur: float = 0.4  # sigma in mm, besides the voxel's own width
    noise: float = 4.0  # a tenth of the step from cortex to fluid in `T1W`
    contrast: tuple[float, float, float] = T1W
    seed: int = 0

    @property
    def _fundus(self) -> float:
        return self.thickness + self.gap / 2

    @property
    def _period(self) -> float:
        return 2 * (_BLADE + self._fundus)

    @property
    def area(self) -> float:
        """Of region 1's white surface, by Pappus's theorem."""
        return self._swept(2 * _BANK + np.pi * (_BLADE + self._fundus))

    @property
    def volume(self) -> float:
        """What a crown gains by its curve, a fundus loses."""
        return self.area * self.thickness

    def _swept(self, section: float) -> float:
        return 2 * np.pi * (1 + _RINGS / 2) * self._period * _RINGS * section

    def images(self) -> tuple[Cortex, Volume]:
        """Return the scan with its anatomy, and a label map. As raters do, both draw the cortex thick."""
        rng, spacing = np.random.default_rng(self.seed), np.array(self.spacing, float)
        radius = (_RINGS + 1.5) * self._period
        shape = np.ceil(
            np.array([2 * radius, 2 * radius, 0.45 * radius + 22 + 2 * self._fundus]) / spacing
        ).astype(int)
        affine = np.diag([*spacing, 1])
        affine[:3, 3] = (rng.random(3) - shape / 2) * spacing
        grid, tilt = Grid(tuple(shape.tolist()), affine), Rotation.from_rotvec([0.25, 0.15, 0]).as_matrix()

        def polar(on: Grid) -> tuple[np.ndarray, np.ndarray]:
            x, y, z = np.ix_(*(np.arange(n, dtype=np.float32) for n in on.shape))
            rows = (tilt @ on.affine[:3]).astype(np.float32)
            u, v, height = (row[0] * x + row[1] * y + (row[2] * z + row[3]) for row in rows)
            return np.hypot(u, v), height

        fine = grid.with_spacing(spacing / _FINE)
        depth, width = self._depth(*polar(fine)), float(fine.spacing.mean())
        white, grey, fluid = self.contrast
        values = grey + (white - grey) * (0.5 - depth / width).clip(0, 1)
        values += (fluid - grey) * (depth > self.thickness)
        for axis in range(3):
            values = ndimage.gaussian_filter1d(values, max(self.blur, 1e-3) / fine.spacing[axis], axis)
            values = values.reshape(*values.shape[:axis], -1, _FINE, *values.shape[axis + 1 :]).mean(axis + 1)
        scan = values + rng.normal(0, self.noise, grid.shape)

        distance, height = polar(grid)
        depth = self._depth(distance, height)
        ventricle = height < -_BANK / 2 - self._fundus - 6
        scan[ventricle] += fluid - white
        parts = [ventricle, depth < -0.3, depth < self.thickness + 0.6]
        anatomy = np.select(parts, [Anatomy.VENTRICLE, Anatomy.WHITE, Anatomy.CORTEX]).astype(np.uint8)
        measured = np.abs(distance / self._period - 1 - _RINGS / 2) < _RINGS / 2
        labels = np.where(anatomy == Anatomy.CORTEX, 2 - measured, 0).astype(np.int32)
        margin = np.ceil(MARGIN / spacing).astype(int)
        affine = affine.copy()
        affine[:3, 3] -= margin * spacing
        around = Grid(tuple((shape + 2 * margin).tolist()), affine)

        def padded(data: np.ndarray, fill: float = 0) -> Volume:
            return Volume(np.pad(data, margin[:, None], constant_values=fill), around)

        unseen = padded(np.zeros(grid.shape, bool))
        return Cortex(padded(scan.astype(np.float32), fluid), padded(anatomy), unseen, None), padded(labels)

    def _depth(self, distance: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Return the signed distance from the white surface."""
        across = np.abs((distance + self._period / 2) % self._period - self._period / 2)
        crown = np.hypot(across, (height - _BANK / 2).clip(0)) - _BLADE
        fundus = self._fundus - np.hypot(self._period / 2 - across, height + _BANK / 2)
        return np.where(height > -_BANK / 2, crown, fundus)


def measured(cortex: Cortex, label_map: Volume, lookup: LookupTable = LOOKUP) -> CorticalValues:
    grey = np.zeros(label_map.grid.shape, np.uint8)
    return measure_cortex(with_ribbon(cortex), grey, label_map, lookup)
