import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bids_fil.errors import InputError
from bids_fil.model.lookup import LookupTable, Region
from bids_fil.training.examples import Example, split_by_person, to_label_ids

LOOKUP = LookupTable(
    regions=tuple(
        Region(index=index, name=f"region {index}", color="#102030", group=group)
        for index, group in [(40, "deep"), (7, None), (3, "cortex")]
    )
)


def example_with(*values):
    shape, affine = (40, 40, 40), np.diag([4, 4, 4, 1.0])
    scan = nib.Nifti1Image(np.random.default_rng(0).random(shape, np.float32), affine)
    labels = np.zeros(shape, np.int16)
    labels[: len(values), 0, 0] = values
    return Example("sub-01", "01", (scan,), nib.Nifti1Image(labels, affine))


@given(st.lists(st.integers(1, 30), min_size=1, unique=True))
def test_labels_become_their_position_in_the_table_and_all_else_background(indices):
    lookup = LookupTable.from_names({index: f"region {index}" for index in indices})
    expected = [indices.index(value) + 1 if value in indices else 0 for value in range(33)]
    assert_array_equal(to_label_ids(np.arange(33), lookup), expected)


def test_regions_that_are_not_scored_are_read_as_background():
    assert_array_equal(example_with(3, 7, 40).read_labels(LOOKUP).data[:4, 0, 0], [2, 0, 1, 0])


@pytest.mark.parametrize(("values", "message"), [((7,), "none of the lookup table's"), ((3, 9), "lacks: 9")])
def test_a_label_map_of_another_protocol_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        example_with(*values).read_labels(LOOKUP)


@given(st.lists(st.tuples(st.sampled_from("abcdef"), st.booleans())), st.integers(1, 8))
def test_folds_hold_out_each_labelled_scan_once_and_never_train_on_its_person(scans, count):
    examples = [Example("scan", person, (), "dseg.nii" if labelled else None) for person, labelled in scans]
    members = range(1, len(scans))
    labelled = [n for n in members if scans[n][1]]
    people = len({scans[n][0] for n in labelled})

    folds = split_by_person(examples, members, count)

    assert len(folds) == min(count, people)
    assert sorted(n for _, held_out in folds for n in held_out) == labelled
    for training, held_out in folds:
        unseen = {scans[n][0] for n in held_out}
        assert training == [n for n in members if scans[n][0] not in unseen]
        assert abs(len(unseen) - people / len(folds)) < 1
