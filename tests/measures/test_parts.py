import pytest

from bids_fil.measures.parts import Parts
from tests.fakes import LOOKUP


def by_name(columns, column):
    return {part.name: value for part, value in Parts(LOOKUP).values(columns, {}, None)[column].items()}


def test_a_totals_thickness_is_the_mean_over_its_surface_and_needs_every_region():
    columns = {"thickness_mm": {100: 2.0, 301: 3.0}, "area_mm2": {100: 300.0, 301: 100.0}}
    assert by_name(columns, "thickness_mm")["cortical"] == pytest.approx(2.25)
    assert by_name(columns, "area_mm2")["cortical"] == 400
    del columns["thickness_mm"][301]
    assert by_name(columns, "thickness_mm") == {"Left Shell": 2, "cortical_left": 2}
