import numpy as np
import pytest

import bids_fil
from benchmarks.thickness import REGIONS, freesurfer_stats
from tools.data import DataFolder


def test_the_cortical_regions_of_a_real_head_have_a_thickness_and_no_others(real_result):
    cortical = [r.name for r in real_result.parcellation.lookup.regions if r.group == "cortical"]
    thickness = real_result.thickness
    assert list(thickness) == list(real_result.area) == cortical
    assert 2.2 < np.average(list(thickness.values()), weights=list(real_result.area.values())) < 2.9
    for side in "Left", "Right":
        in_order = "Calc calcarine cortex", "PrG precentral gyrus", "AIns anterior insula"
        assert (np.diff([thickness[f"{side} {name}"] for name in in_order]) > 0).all()


@pytest.mark.slow
def test_thickness_agrees_with_freesurfer(shared_data):
    one = DataFolder(shared_data).freesurfer_scan
    result = bids_fil.label(one.scan, atlas="dkt")
    ours, theirs = np.array([result.thickness[region.name] for region in REGIONS]), freesurfer_stats(one, 4)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9
    assert np.mean(ours - theirs) == pytest.approx(0, abs=0.2)
