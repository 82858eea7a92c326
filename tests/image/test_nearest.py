import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_fil.image.grid import Grid, Volume
from bids_fil.image.nearest import nearest_on


def test_an_oblique_grid_gets_the_voxels_that_scipy_finds_and_0_beyond():
    labels = np.random.default_rng(0).integers(1, 99, (7, 8, 9), np.int16)
    source = Grid(labels.shape, from_matvec(np.diag([1, 2, 1.5]), [-3, -8, -6]))
    target = Grid((12, 11, 10), from_matvec(Rotation.from_rotvec([0.3, 0.2, 0.5]).as_matrix(), [-4, -7, -5]))
    voxels = apply_affine(source.inverse @ target.affine, np.moveaxis(np.indices(target.shape), 0, -1))
    expected = ndimage.map_coordinates(labels, np.moveaxis(voxels, -1, 0), order=0, mode="grid-constant")
    assert 0 < np.count_nonzero(expected) < expected.size
    assert np.array_equal(nearest_on(Volume(labels, source), target), expected)
