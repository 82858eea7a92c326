"""Take a head's tissue and labels to the patch model's space."""

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.fil.layout import JACOBIAN, JACOBIAN_UNIT, UNLABELLED
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import apply_matrix, grid_points, interpolate, matrix32, sample, within
from bids_fil.register.warp import Warp


def warp_tissue(tissue: Volume, warp: Warp, grid: Grid) -> Array:
    """Take uint8 fractions in `BRAIN_VIEW` to the template, with the Jacobian as the last channel."""
    warp = warp.on_grid(grid)
    out = np.empty((*grid.shape, tissue.data.shape[-1]), np.uint8)
    to_subject = matrix32(tissue.grid.inverse @ warp.after)
    _pull(tissue.data, warp.displacement.data, warp.jacobian().data, matrix32(grid.affine), to_subject, out)
    return out


def warp_labels(labels: Volume, warp: Warp, grid: Grid) -> Array:
    """Return the label with the largest partial volume; UNLABELLED outside the map's field of view."""
    points = warp(grid_points(grid))
    out = LabelProbabilities.certain(labels.data, labels.grid).sample(points)[0][:, 0].copy()
    out[np.isnan(sample(labels, points))] = UNLABELLED
    return out.reshape(grid.shape)


@kernel
def _pull(
    part: Part,
    tissue: Array,
    displacement: Floats,
    jacobian: Floats,
    to_world: Floats,
    to_subject: Floats,
    out: Array,
) -> None:
    nx, ny, nz, channels = out.shape
    for i in share_of(part, nx):
        fractions = np.empty(channels, np.float32)
        for j in range(ny):
            for k in range(nz):
                x, y, z = apply_matrix(to_world, i, j, k)
                x, y, z = (
                    x + displacement[i, j, k, 0],
                    y + displacement[i, j, k, 1],
                    z + displacement[i, j, k, 2],
                )
                x, y, z = apply_matrix(to_subject, x, y, z)
                interpolate(tissue, x, y, z, fractions, 0)
                unit = np.float32(1 if within(tissue.shape, x, y, z) else 0)
                for c in range(channels - 1):
                    out[i, j, k, c] = fractions[c] * unit + np.float32(0.499)
                out[i, j, k, JACOBIAN] = min(max(jacobian[i, j, k] * JACOBIAN_UNIT + 0.5, 1), 255)
