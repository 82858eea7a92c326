import numpy as np

from bids_fil.longitudinal.own_tissue import with_own_tissue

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
