"""An `Observation` of given intensities."""

import numpy as np

from bids_fil.image.grid import transform_points
from bids_fil.tissue.observation import Observation
from tests.numerics import centred


def observation_of(image, centre_voxel):
    grid, nowhere = centred(image.shape), np.zeros(image.size, bool)
    return Observation(
        grid=grid,
        centre=transform_points(grid.affine, np.array(centre_voxel, float)),
        voxels=np.arange(image.size),
        values=image.reshape(-1, 1).astype(np.float32),
        removed=nowhere,
        masked=nowhere,
        stripped=False,
        ceilings=np.array([np.inf]),
        blurs=np.zeros((1, 3)),
    )
