import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_fil import InputError
from bids_fil.io.read import read_label_map, read_label_parts, read_scan
from tests.numerics import OBLIQUE, pose

LABELS = nib.Nifti1Image(np.random.default_rng(0).integers(1, 9, OBLIQUE.shape, np.int16), OBLIQUE.affine)
SCAN = read_scan(LABELS)


def masked(box):
    data = np.zeros(LABELS.shape, np.int16)
    data[box] = LABELS.dataobj[box]
    return nib.Nifti1Image(data, LABELS.affine)


@given(
    box=st.tuples(*[st.builds(slice, st.integers(0, 2), st.integers(5, 7))] * 3),
    order=st.permutations(range(3)),
    signs=st.tuples(*[st.sampled_from([-1, 1])] * 3),
)
def test_a_cropped_map_in_any_voxel_order_is_put_back_in_its_place(box, order, signs):
    exported = LABELS.slicer[box].as_reoriented(np.column_stack([order, signs]))
    found = read_label_parts([exported], SCAN)
    assert np.array_equal(found.volume.data, read_label_map(masked(box)).volume.data)
    assert not found.warnings


@pytest.mark.parametrize("shift", [0.3, 4])
def test_a_crop_off_the_lattice_or_beyond_the_scan_is_refused(shift):
    crop = LABELS.slicer[1:5]
    with pytest.raises(InputError, match="not on the grid"):
        read_label_parts([nib.Nifti1Image(crop.dataobj, crop.affine @ pose(shift=(shift, 0, 0)))], SCAN)


def test_hemispheres_are_joined_unless_they_contradict_each_other():
    joined = read_label_parts([masked(np.s_[:4]), LABELS.slicer[3:]], SCAN)
    assert np.array_equal(joined.volume.data, SCAN.volume.data)
    with pytest.raises(InputError, match="give 288 voxels two labels"):
        read_label_parts([masked(np.s_[:4]), nib.Nifti1Image(LABELS.dataobj + 1, LABELS.affine)], SCAN)
