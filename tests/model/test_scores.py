import numpy as np
import pytest

from bids_fil.model.lookup import LookupTable, Region
from bids_fil.model.scores import summarise


def lookup(*groups):
    return LookupTable(
        regions=[Region(index=i, name=str(i), color="#000000", group=g) for i, g in enumerate(groups, 1)]
    )


def test_summary_averages_the_scored_regions_by_group():
    dice = {1: 0.9, 2: 0.6, 3: 0.3, 4: 0.0}
    assert summarise(dice, lookup("deep", "cortex", "cortex", None, "stem")) == pytest.approx(
        {"overall": 0.6, "deep": 0.9, "cortex": 0.45, "stem": np.nan}, nan_ok=True
    )
    assert summarise(dice, lookup(None, None, None, None)) == pytest.approx({"overall": 0.45})
