import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.fil.layout import JACOBIAN_UNIT, UNLABELLED
from bids_fil.image.grid import Volume
from bids_fil.labelling.to_template import warp_labels, warp_tissue
from tests.numerics import OBLIQUE, centred, inside, pose, positions, smooth_noise, trilinear, warp_from

GRID = centred((12, 10, 14))
WARP = warp_from(GRID, 0.5 * smooth_noise(GRID.shape, 3, 2), after=pose((0, 15, 5), (2, -1, 0), 1.1))
POINTS = WARP(positions(GRID).reshape(-1, 3)).reshape(*GRID.shape, 3)
SEEN = inside(OBLIQUE, POINTS)
TISSUE = Volume(np.random.default_rng(0).integers(256, size=(*OBLIQUE.shape, 8), dtype=np.uint8), OBLIQUE)


def test_tissue_is_pulled_through_the_warp_and_is_missing_outside_the_scan():
    warped = warp_tissue(TISSUE, WARP, GRID)
    expected = trilinear(TISSUE.data[..., :-1], OBLIQUE, POINTS) * SEEN[..., None]
    assert 0.2 < SEEN.mean() < 0.8
    assert_allclose(warped[..., :-1], expected, atol=0.51)
    assert_allclose(warped[..., -1], WARP.jacobian().data * JACOBIAN_UNIT, atol=0.51)


def test_extreme_jacobians_saturate_and_never_give_weight_zero():
    for stretch, expected in (9, 255), (-2, 1):
        warp = warp_from(GRID, positions(GRID) * [stretch, 0, 0])
        assert_array_equal(warp_tissue(TISSUE, warp, GRID)[..., -1], expected)


def test_a_voxel_takes_the_label_with_the_largest_partial_volume():
    labels = np.random.default_rng(0).integers(6, size=OBLIQUE.shape, dtype=np.uint16)
    warped = warp_labels(Volume(labels, OBLIQUE), WARP, GRID)
    shares = trilinear(np.eye(6)[labels], OBLIQUE, POINTS[SEEN])
    assert_array_equal(warped == UNLABELLED, ~SEEN)
    assert_allclose(shares[np.arange(len(shares)), warped[SEEN]], shares.max(axis=1), atol=1e-5)
