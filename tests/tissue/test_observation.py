import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.image.grid import transform_points
from bids_fil.tissue.observation import Observation
from tests.numerics import centred


@given(centre=st.tuples(*[st.integers(0, 6)] * 3))
def test_every_second_plane_is_counted_from_the_centre(centre):
    image = np.random.default_rng(0).random((9, 8, 7), np.float32)
    grid, nowhere = centred(image.shape), np.zeros(image.size, bool)
    whole = Observation(
        grid=grid,
        centre=transform_points(grid.affine, np.array(centre, float)),
        voxels=np.arange(image.size),
        values=image.reshape(-1, 1),
        removed=nowhere,
        masked=nowhere,
        stripped=False,
        ceilings=np.array([np.inf]),
        blurs=np.zeros((1, 3)),
    )
    some, kept = whole.every_second(), tuple(slice(at % 2, None, 2) for at in centre)
    assert_array_equal(some.to_volume(some.values[:, 0]).data, image[kept])
    assert_allclose(some.points(), whole.points().reshape(*image.shape, 3)[kept].reshape(-1, 3))
