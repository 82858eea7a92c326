import pytest

from bids_fil.model.atlases import load_atlas
from bids_fil.pipeline.label import memory_needed
from tests.numerics import centred

HEAD = [centred((176, 256, 256))]


def needed(*atlases, longitudinal=False):
    return memory_needed(HEAD, list(map(load_atlas, atlases)), longitudinal=longitudinal)


def test_a_node_with_two_gigabytes_for_each_core_can_label_a_head_on_each():
    assert needed("neuromorphometrics") < 2 * 2**30


@pytest.mark.parametrize("longitudinal", [False, True])
def test_an_add_on_needs_memory_for_its_base_too(longitudinal):
    base, add_on, both = (
        needed(*atlases, longitudinal=longitudinal)
        for atlases in (["neuromorphometrics"], ["dkt"], ["neuromorphometrics", "dkt"])
    )
    assert base < add_on == both


def test_a_series_needs_more_memory_than_a_scan():
    assert needed("neuromorphometrics", longitudinal=True) > needed("neuromorphometrics")
