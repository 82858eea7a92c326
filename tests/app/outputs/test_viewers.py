import pytest

from bids_fil.app.outputs.viewers import viewer_files
from bids_fil.model.lookup import LookupTable, Region
from bids_fil.model.lookup_files import read_lookup

LOOKUP = LookupTable(
    regions=[
        Region(index=17, name='Left "CA" #1', color="#ff8000"),
        Region(index=2, name="Pons", color="#000033"),
    ]
)


@pytest.mark.parametrize(
    ("ending", "name"),
    [("freeview.txt", "Left__CA___1"), ("slicer.ctbl", "Left__CA___1"), ("itksnap.txt", "Left 'CA' #1")],
)
def test_a_name_cannot_break_its_line(tmp_path, ending, name):
    (tmp_path / ending).write_text(viewer_files(LOOKUP)[ending])
    regions = [(r.index, r.name, r.color) for r in read_lookup(tmp_path / ending).regions]
    assert regions == [(2, "Pons", "#000033"), (17, name, "#ff8000")]


def test_colours_are_opaque_by_each_viewers_own_convention():
    lines = {ending: text.splitlines()[-1] for ending, text in viewer_files(LOOKUP).items()}
    assert lines["freeview.txt"].endswith(" 255 128 0 0")
    assert lines["slicer.ctbl"].endswith(" 255 128 0 255")
    assert lines["fsleyes.lut"] == "17 1.00000 0.50196 0.00000 Left 'CA' #1"
