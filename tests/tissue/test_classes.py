import pytest
from numpy.testing import assert_array_equal

from bids_fil.compiled.vector import LANES
from bids_fil.tissue.classes import BRAIN, BRAIN_VIEW, HEAD_VIEW, OUTSIDE, Tissue


@pytest.mark.parametrize("matrix", [HEAD_VIEW, BRAIN_VIEW])
def test_views_have_the_form_that_the_registration_kernels_assume(matrix):
    assert matrix.shape[0] % LANES == matrix.shape[1] % LANES == 0
    assert_array_equal(matrix[:, -1], 1)


def test_the_patch_model_sees_each_class_once_and_one_class_outside_the_brain():
    assert sorted(BRAIN + OUTSIDE) == list(Tissue)
    assert_array_equal(BRAIN_VIEW[:, :-1].sum(axis=1), 1)
    view_at = BRAIN_VIEW.argmax(axis=1)
    assert len(set(view_at[list(OUTSIDE)])) == 1
    assert view_at[OUTSIDE[0]] not in view_at[list(BRAIN)]
