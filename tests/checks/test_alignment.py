import numpy as np
import pytest

from bids_fil.checks.warnings import alignment_warnings
from bids_fil.io.read import read_scan
from bids_fil.register.rigid import align_rigid
from tools.data import DataFolder


@pytest.mark.slow
def test_a_partner_from_another_person_gets_a_warning_and_ones_own_does_not(shared_data):
    data = DataFolder(shared_data)
    scans = [read_scan(data.head(*one)) for one in (("04", "T1w"), ("04", "FLAIR"), ("03", "FLAIR"))]
    motions = [np.eye(4), *(align_rigid(scans[0].volume, other.volume) for other in scans[1:])]
    (warning,) = alignment_warnings(scans, motions)
    assert warning.startswith("sub-03_ses-1_FLAIR.nii.gz could not be aligned")
