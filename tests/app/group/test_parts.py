import pytest

from bids_fil.app.group.parts import Parts
from bids_fil.model.atlases import load_atlas
from bids_fil.model.card import ModelCard

ATLASES = ("neuromorphometrics", "dkt", "aparcaseg")


@pytest.fixture(scope="module")
def lookups():
    return {name: ModelCard.of(load_atlas(name)).lookup for name in ATLASES}


def test_a_region_is_excluded_under_its_name_in_each_atlas_or_else_with_its_lobe(lookups):
    parts = Parts(lookups)
    (caudate,) = parts.names_in("left caudate")
    assert [parts.indices(caudate, atlas) for atlas in ATLASES] == [{37}, set(), {11}]
    assert parts.indices("Right AIns anterior insula", "dkt") == {2035}
    assert parts.indices("ctx-lh-cuneus", ATLASES[0]) == parts.indices("occipital_lobe_left", ATLASES[0])


def test_no_gyrus_that_is_excluded_in_one_atlas_goes_unnoticed_in_another(lookups):
    parts = Parts(lookups)
    gyri = [r.name for lookup in lookups.values() for r in lookup.regions if "cortex" in r.totals]
    assert len(gyri) == 98 + 62 + 62
    for gyrus in gyri:
        assert all(parts.indices(gyrus, atlas) for atlas in ATLASES), gyrus
