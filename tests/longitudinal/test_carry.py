import numpy as np
import pytest
from scipy.special import expit

from bids_fil.image.grid import Volume
from bids_fil.longitudinal.carry import undiluted, with_own_tissue
from tests.numerics import centred, positions, probabilities_from

GREY, WHITE, BOTH = [255, 0], [0, 255], [127, 128]


def test_a_sessions_tissue_decides_between_labels_of_two_tissues_and_not_between_two_of_one():
    labels = np.array([[1, 2], [2, 1], [3, 2], [1, 2], [1, 3]], np.uint16)  # 1 and 3 are grey, and 2 is white
    probability = np.array([[60_000, 5535]] * 3 + [[35_000, 30_535]] * 2, np.uint16)
    mean = np.array([GREY, WHITE, GREY, BOTH, GREY], np.float32)
    own = np.array([GREY, WHITE, GREY, WHITE, GREY], np.uint8)
    found, chances = with_own_tissue(labels, probability, mean, own)
    assert found[:, 0].tolist() == [1, 2, 3, 2, 1]
    np.testing.assert_allclose(chances[[0, 1, 2, 4]], probability[[0, 1, 2, 4]], atol=1)


def test_a_region_with_a_blurred_edge_changes_by_as_much_as_its_inside():
    grid = centred((24, 24, 24))
    radius = np.linalg.norm(positions(grid), axis=-1)
    inside = expit(6 - radius)
    probabilities = probabilities_from(np.stack([1 - inside, inside, *[0 * inside] * 3], axis=-1), grid)
    jacobian = np.where(radius < 6, 0.8, 1).astype(np.float32)
    scale = undiluted(probabilities, Volume(jacobian, grid), np.arange(5))[1]
    assert (inside * jacobian).sum() / inside.sum() > 0.85
    assert scale * (inside * jacobian).sum() / inside.sum() == pytest.approx(0.8, abs=0.002)
