import nibabel as nib
import numpy as np
import pytest

from bids_fil.app.group.replicability import find_pairs
from bids_fil.app.names import Name
from tests.fakes import fake_head
from tests.study import Study, true_labels


def name(session, run, *contrasts):
    return Name((("sub", "1"), ("ses", session), ("run", run)), contrasts)


def test_rescans_are_compared_with_the_first_and_contrasts_within_a_session():
    first, again, late = name("2", "1", "T1w"), name("2", "2", "T1w"), name("10", "1", "T1w")
    dual, lonely = name("2", "2", "T2w", "PDw"), name("3", "1", "FLAIR")
    assert sorted(find_pairs([lonely, dual, late, again, first])) == [
        ("contrast", again, dual),
        ("rescan", first, late),
        ("rescan", first, again),
    ]


def test_a_moved_and_cut_rescan_agrees_where_both_have_data(tmp_path):
    study = Study(tmp_path, "sub-1_ses-1_T1w")
    head = fake_head(seed=1).slicer[:, :, :30]
    motion = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.1), [14, -9, 5])
    study.put_scan("sub-1_ses-2_T1w", nib.Nifti1Image(head.dataobj, motion @ head.affine))
    study.run("participant")
    assert study.run("group") == 0
    rows = study.table("replicability")
    assert {(row["kind"], row["first"], row["second"]) for row in rows} == {
        ("rescan", "sub-1_ses-1_desc-T1w", "sub-1_ses-2_desc-T1w")
    }
    assert len(rows) == 4
    assert min(float(row["dice"]) for row in rows) > 0.97


def test_contrasts_differ_by_their_overlap_and_volumes(tmp_path):
    study = Study(tmp_path, "sub-1_PDT2")  # its T2w holds a head of 50 mm, and its PDw one of 60 mm
    study.run("participant", "--contrasts", "PDw", "T2w")
    study.run("group")
    small, large = (np.asarray(true_labels(radius).dataobj) == 100 for radius in (50, 60))
    (row,) = [row for row in study.table("replicability") if row["index"] == "100"]
    assert (row["kind"], row["first"], row["group"]) == ("contrast", "sub-1_desc-T2w", "cortical")
    total = small.sum() + large.sum()
    assert float(row["dice"]) == pytest.approx(2 * (small & large).sum() / total)
    assert float(row["volume_difference"]) == pytest.approx(100 * (large.sum() - small.sum()) / (total / 2))


def test_a_scan_that_changed_since_it_was_labelled_is_left_out(tmp_path):
    study = Study(tmp_path, "sub-1_run-1_T1w", "sub-1_run-2_T1w")
    study.run("participant")
    study.put_scan("sub-1_run-2_T1w", fake_head(radius=40))
    assert study.run("group") == 0
    assert study.table("replicability") == []
    assert study.problems() == [("sub-1", "stale")]
    assert "sub-1_run-2_T1w.nii.gz has changed" in study.table("problems")[0]["reason"]


def test_variants_of_one_acquisition_are_no_rescans():
    def scan(session, **entities):
        return Name((("sub", "1"), ("ses", session), *entities.items()), ("T1w",))

    first, second, late_first, late_second = (scan(session, echo=echo) for session in "12" for echo in "12")
    enhanced = scan("3", ce="gad")
    assert sorted(find_pairs([enhanced, late_second, late_first, second, first])) == [
        ("rescan", first, late_first),
        ("rescan", second, late_second),
        ("variant", first, second),
        ("variant", first, enhanced),
        ("variant", late_first, late_second),
    ]


@pytest.mark.parametrize(("key", "value", "suffix"), [("acq", "inv{}", "MP2RAGE"), ("chunk", "{}", "T1w")])
def test_the_files_of_a_collection_and_the_chunks_of_a_scan_are_no_rescans(key, value, suffix):
    names = [Name((("sub", "1"), (key, value.format(n))), (suffix,)) for n in (1, 2)]
    assert list(find_pairs(names)) == [("variant", *names)]
