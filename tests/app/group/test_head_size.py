import json

import pytest

from tests.study import Study, anat


def test_a_sidecar_that_contradicts_the_header_is_named(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    path = study.bids / anat("sub-1_T1w").replace(".nii.gz", ".json")
    path.write_text(json.dumps({"SpacingBetweenSlices": 3.52}))
    assert study.run("participant") == study.run("group") == 0
    (problem,) = study.table("problems")
    assert "sub-1_T1w.nii.gz: its sidecar gives a slice spacing of 3.52 mm" in problem["reason"]


def test_the_tables_have_the_head_size_and_the_motion(tmp_path):
    study = Study(tmp_path, "sub-1_T1w")
    assert study.run("participant") == study.run("group") == 0
    assert [study.table(name)[0]["motion"] for name in ("quality", "analysis")] == ["0.9", "0.9"]
    for row in study.table("volumes") + study.table("totals") + study.table("analysis"):
        assert float(row["head_size"]) == pytest.approx(float(row["intracranial"]) * 1.25 / 1.2, rel=1e-3)
