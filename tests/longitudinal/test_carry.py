import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

from bids_fil.image.grid import Volume
from bids_fil.image.probabilities import CERTAIN
from bids_fil.longitudinal.carry import sharpened, undiluted, with_own_tissue
from tests.numerics import centred, dense_from, positions, probabilities_from

GREY, WHITE, BOTH = [255, 0], [0, 255], [127, 128]


def test_a_sessions_tissue_decides_between_labels_of_two_tissues_and_not_between_two_of_one():
    labels = np.array([[1, 2], [2, 1], [3, 2], [1, 2], [1, 3]], np.uint16)  # 1 and 3 are grey, and 2 is white
    probability = np.array([[60_000, 5535]] * 3 + [[35_000, 30_535]] * 2, np.uint16)
    mean = np.array([GREY, WHITE, GREY, BOTH, GREY], np.float32)
    own = np.array([GREY, WHITE, GREY, WHITE, GREY], np.uint8)
    labels, probability = (np.pad(part, [(0, 0), (0, 2)]) for part in (labels, probability))
    found, chances = with_own_tissue(labels, probability, mean, own)
    assert found[:, 0].tolist() == [1, 2, 3, 2, 1]
    np.testing.assert_allclose(chances[[0, 1, 2, 4]], probability[[0, 1, 2, 4]], atol=1)


GRID = centred((24, 24, 24))
RADIUS = np.linalg.norm(positions(GRID), axis=-1)


def ball(inside):
    return probabilities_from(np.stack([1 - inside, inside, *[0 * inside] * 3], axis=-1), GRID)


@pytest.mark.parametrize("planes", [24, 14], ids=["whole", "cut"])
def test_a_region_with_a_blurred_edge_changes_by_as_much_as_its_inside(planes):
    inside, jacobian = expit(6 - RADIUS), np.where(RADIUS < 6, 0.8, 1).astype(np.float32)
    covered = (np.indices(GRID.shape)[0] < planes).astype(np.float32)
    found = np.array([(p * jacobian * covered).sum() for p in (1 - inside, inside, 0, 0, 0)])
    scale = undiluted(ball(inside), jacobian, Volume(covered, GRID), found, np.arange(5))[1]
    assert found[1] / (inside * covered).sum() > 0.85
    assert scale * found[1] / (inside * covered).sum() == pytest.approx(0.8, abs=0.002)


def test_sharpening_undoes_most_of_the_blur_of_interpolation():
    true = blurred = expit(1.5 * (6 - RADIUS))
    for axis in range(3):
        blurred = ndimage.convolve1d(blurred, [1 / 12, 5 / 6, 1 / 12], axis)
    probabilities, voxels = ball(blurred), np.flatnonzero(np.abs(RADIUS - 6) < 3)
    labels = probabilities.labels.reshape(GRID.size, -1)[voxels]
    found = dense_from(labels, sharpened(probabilities, voxels), 2)[:, 1]
    np.testing.assert_allclose(
        found, (blurred - ndimage.laplace(blurred) / 12).ravel()[voxels], atol=3 / CERTAIN
    )
    assert np.abs(found - true.ravel()[voxels]).mean() < 0.3 * np.abs(blurred - true).ravel()[voxels].mean()
