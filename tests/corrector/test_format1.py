import numpy as np
from numpy.testing import assert_allclose

from bids_fil.corrector import format1 as module
from bids_fil.corrector.format1 import Describer
from bids_fil.image.grid import Volume
from bids_fil.image.probabilities import CERTAIN
from tests.corrector_scene import GRID, scene
from tests.numerics import dense_from
from tests.patch_models import MIRROR


def test_support_is_each_candidates_mean_probability_on_each_shell():
    fractions, probabilities, _ = scene(0, 4)
    tissue = fractions.data / np.float32(255)
    voxels = np.r_[0, np.prod(GRID.shape) - 1, 5:5000:37]
    dense = dense_from(probabilities.labels, probabilities.probability, len(MIRROR))
    cases = Describer(Volume(tissue, GRID), probabilities)(voxels)
    for voxel, labels, support in zip(voxels, cases.labels, cases.support, strict=True):
        centre = np.unravel_index(voxel, GRID.shape)
        shells = tuple(np.moveaxis(np.clip(centre + module._SHELLS, 0, np.array(GRID.shape) - 1), -1, 0))
        around, like = dense[shells][..., labels], tissue[shells][..., :-1] @ tissue[centre][:-1]
        alike = (around * like[..., None]).sum(axis=1) / (like.sum(axis=1, keepdims=True) + 0.1)
        assert_allclose(support[:, 1], probabilities.probability[centre] / CERTAIN, atol=1e-6)
        assert_allclose(support[:, 2::2].T ** 2, around.mean(axis=1), atol=1e-5)
        assert_allclose(support[:, 3::2].T ** 2, alike, atol=1e-5)
