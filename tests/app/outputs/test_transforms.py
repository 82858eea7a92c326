import nibabel as nib
import numpy as np
import pytest
from nitransforms.nonlinear import DenseFieldTransform

from bids_fil.app.outputs.transforms import displacement_image
from bids_fil.image.grid import Grid
from tests.fakes import TO_TEMPLATE, linear_warp, write_dataset
from tests.runs import run, t1w

POINTS = np.random.default_rng(0).uniform(-10, 10, (20, 3))


def mapped_as_by_itk(path):
    return DenseFieldTransform.from_filename(path, fmt="itk").map(POINTS)


@pytest.mark.parametrize(
    "axes",
    [
        np.eye(3),
        np.diag([-1, -1, 1]),
        np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]]),
        nib.eulerangles.euler2mat(0.3, -0.2, 0.5),
        np.array([[1, 0.2, 0], [0, 1, 0.1], [0, 0, 1]]),
    ],
    ids=["RAS", "LPS", "ASL", "oblique", "sheared"],
)
def test_field_moves_points_as_the_warp_does(tmp_path, axes):
    shape, matrix = np.array([22, 20, 18]), axes * [4.0, 5.0, 6.0]
    grid = Grid(tuple(shape), nib.affines.from_matvec(matrix, -matrix @ shape / 2))
    displacement_image(linear_warp(grid, TO_TEMPLATE)).to_filename(tmp_path / "xfm.nii.gz")
    expected = nib.affines.apply_affine(TO_TEMPLATE, POINTS)
    np.testing.assert_allclose(mapped_as_by_itk(tmp_path / "xfm.nii.gz"), expected, atol=0.01)
    header = nib.load(tmp_path / "xfm.nii.gz").header
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-4)  # a qform cannot shear


def test_each_file_resamples_in_the_direction_of_its_name(tmp_path):
    out = tmp_path / "out"
    run(write_dataset(tmp_path / "raw", t1w("01")), out, "--save", "transforms")
    # Resampling looks up, for each point of the target, where it lies in the source.
    for name, motion in (("from-fake_to-T1w", TO_TEMPLATE), ("from-T1w_to-fake", np.linalg.inv(TO_TEMPLATE))):
        found = mapped_as_by_itk(out / f"sub-01/anat/sub-01_{name}_mode-image_desc-T1w_xfm.nii.gz")
        np.testing.assert_allclose(found, nib.affines.apply_affine(motion, POINTS), atol=0.01)
    assert nib.load(out / "tpl-fake_template.nii.gz").ndim == 3
