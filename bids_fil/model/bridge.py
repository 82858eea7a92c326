"""The bridge between the bundled tissue template and MNI space.

It is no part of a model: it serves every model that has the same template, and changes no fingerprint.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from bids_fil.atomic import write_atomic
from bids_fil.image.grid import Grid, Volume
from bids_fil.image.resample import pad_channels
from bids_fil.io.files import open_input
from bids_fil.model.arrays import pack_arrays, unpack_arrays
from bids_fil.model.settings import MNI
from bids_fil.model.storage import BUNDLED
from bids_fil.register.warp import Warp
from bids_fil.tissue.template import Template

# TemplateFlow's, by their voxel size in mm.
MNI_GRIDS = {
    1: Grid((193, 229, 193), from_matvec(np.eye(3), [-96, -132, -78])),
    2: Grid((97, 115, 97), from_matvec(2 * np.eye(3), [-96.5, -132.5, -78.5])),
}
BRIDGE_FILE = f"{MNI}.safetensors.gz"
_STEP = np.float32(1 / 64)  # mm


@dataclass(frozen=True, eq=False)
class Bridge:
    warp: Warp  # from MNI space to the tissue template's world, with its field on the 2 mm grid
    tissue_map: Volume  # of the MNI template, on the 1 mm grid
    template_digest: str  # `Template.classes_digest`

    @property
    def grids(self) -> dict[int, Grid]:
        return {1: self.tissue_map.grid, 2: self.warp.displacement.grid}

    def starts_from(self, template: Template) -> bool:
        return self.template_digest == template.classes_digest

    def save(self, folder: Path) -> None:
        steps = np.rint(self.warp.displacement.data[..., :3] / _STEP).astype(np.int16).transpose(3, 0, 1, 2)
        arrays = {
            **self.warp.to_arrays(),
            "warp_field": np.diff(steps, prepend=np.int16(0)),  # small differences compress well
            "tissue_map": self.tissue_map.data,
            "template_digest": np.frombuffer(self.template_digest.encode(), np.uint8),
        }
        write_atomic(folder / BRIDGE_FILE, pack_arrays(arrays))


@cache
def load_bridge(folder: Path = BUNDLED) -> Bridge:
    with open_input(folder / BRIDGE_FILE) as file:
        arrays = unpack_arrays(file.read())
    field = pad_channels(np.moveaxis(arrays["warp_field"].cumsum(axis=-1, dtype=np.float32), 0, -1))
    warp = Warp.from_arrays({**arrays, "warp_field": np.ascontiguousarray(field * _STEP)})
    return Bridge(
        warp, Volume(arrays["tissue_map"], MNI_GRIDS[1]), arrays["template_digest"].tobytes().decode()
    )
