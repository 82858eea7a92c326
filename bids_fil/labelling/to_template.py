"""Take a head's tissue and labels to the patch model's space."""

import numpy as np

from bids_fil.compiled.decorators import Part, kernel, share_of
from bids_fil.compiled.vector import LANES, lanes_of, load, repeat_eight, store
from bids_fil.fil.layout import JACOBIAN, JACOBIAN_UNIT, UNLABELLED
from bids_fil.image.grid import Array, Floats, Grid, Volume
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.image.resample import grid_points, sample
from bids_fil.image.trilinear import apply_matrix, cell_at, interpolate, matrix32, within
from bids_fil.register.warp import Warp


def warp_tissue(tissue: Volume, warp: Warp, grid: Grid) -> Array:
    """Take uint8 fractions in `BRAIN_VIEW` to the template, with the Jacobian as the last channel."""
    if tissue.data.shape[-1] != 2 * LANES:
        raise ValueError(f"expected eight channels, got {tissue.data.shape[-1]}")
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
        for j in range(ny):
            for k in range(nz):
                voxel = (i * ny + j) * nz + k
                at = apply_matrix(to_world, lanes_of(i, j, k, 0)) + load(displacement, voxel * LANES)
                at, fractions = apply_matrix(to_subject, at), repeat_eight(0)
                if within(tissue.shape, at):
                    fractions = interpolate(tissue, cell_at(tissue.shape, at), 0, fractions) - 0.001
                store(out, voxel * channels, fractions)
                out[i, j, k, JACOBIAN] = min(max(jacobian[i, j, k] * JACOBIAN_UNIT + 0.5, 1), 255)
