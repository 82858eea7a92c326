from collections import Counter

import numpy as np
import pytest
from pydantic import ValidationError

from bids_fil import InputError
from bids_fil.model.lookup import MAX_REGIONS, LookupTable, Region
from bids_fil.model.lookup_files import read_lookup
from bids_fil.model.totals import Totals


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "lookup.txt").write_bytes(text.encode(encoding))
        return read_lookup(tmp_path / "lookup.txt")

    return read


def numbered(count):
    return "index,name\n" + "".join(f"{i},region {i}\n" for i in range(1, count + 1))


FORMATS = {
    "BIDS": "index\tname\tcolor\n0\tBackground\t#000000\n17\tHippo\t#dcd814\n1017\tPräcuneus\t#ff0000\n",
    "Excel": "Protocol 2;;\r\n;;\r\nName;Index;Colour\r\nHippo;17,0;DCD814\r\n"
    "Präcuneus;1,017E+03;#f00\r\n;;\r\n",
    "FreeSurfer": "#No. Label Name: R G B A\n\n0 Unknown 0 0 0 0\n17  Hippo  220 216 20 0\n"
    "# cortex\n1017\tPräcuneus\t255 0   0   0 # new\n",
    "ITK-SNAP": '####\n# IDX -R- -G- -B- -A-- VIS MSH LABEL\n    0  0  0  0  0  0  0  "Clear Label"\n'
    '   17  220  216  20  1  1  1  "Hippo"\n 1017  255  0  0  0.5  1  0  "Präcuneus"\n',
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_table(read, kind, encoding):
    lookup = read(FORMATS[kind], encoding)
    assert [(region.index, region.name, region.color) for region in lookup.scored] == [
        (17, "Hippo", "#dcd814"),
        (1017, "Präcuneus", "#ff0000"),
    ]
    assert not lookup.has_groups and not lookup.has_mirror


def test_missing_colours_are_distinct_and_repeatable(read):
    lookup = read(numbered(2000))
    assert len({region.color for region in lookup.regions}) == 2000
    assert read(numbered(2000)) == lookup


def test_a_chosen_colour_avoids_the_given_ones(read, caplog):
    taken = read(numbered(1)).regions[0].color
    first, second = read(f"index,name,color\n1,A,reddish\n2,B,{taken}\n").regions
    assert first.color != second.color == taken
    assert "color of index 1" in caplog.text


def test_only_an_explicit_na_takes_a_region_out_of_the_scores(read):
    lookup = read("index,name,group\n1,A,Deep\n2,B,N/A\n3,C,\n4,D,deep\n")
    assert {region.index: region.group for region in lookup.scored} == {1: "Deep", 3: "other", 4: "Deep"}
    assert LookupTable.model_validate_json(lookup.model_dump_json()) == lookup


@pytest.mark.parametrize("cell", ["", "n/a"])
def test_columns_without_values_count_as_absent(read, cell):
    lookup = read(f"index,name,group,mirror\n1,Left A,{cell},{cell}\n")
    assert lookup.scored == lookup.regions and not lookup.has_groups and not lookup.has_mirror


def test_mirrors_are_completed(read):
    lookup = read("index,name,mirror\n1,Left A,2\n2,Right A,\n3,Stem,n/a\n")
    assert [region.mirror for region in lookup.regions] == [2, 1, 3] and lookup.has_mirror


def test_a_pair_with_one_unscored_side_turns_mirroring_off(read, caplog):
    table = "index,name,group,mirror\n1,Pons,deep,1\n2,Left Lobe,{},3\n3,Right Lobe,n/a,2\n"
    assert read(table.format("n/a")).has_mirror
    assert [region.mirror for region in read(table.format("outer")).regions] == [None] * 3
    assert "the mirror of index 2 has the group n/a" in caplog.text


def test_repeated_names_are_made_unique(read, caplog):
    lookup = read("index,name\n1,A\n2,A\n3,B\n")
    assert [region.name for region in lookup.regions] == ["A (1)", "A (2)", "B"]
    assert "several regions are called 'A'" in caplog.text
    with pytest.raises(ValidationError, match="same index or name"):
        LookupTable(regions=lookup.regions * 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index,name\n0,Background\n", "found 0"),
        pytest.param(numbered(MAX_REGIONS + 1), "found 10001", id="too many"),
        ("index,name\n1,A\n1,B\n", "index 1 is listed twice"),
        ("index,name\n1.5,A\n", "index of 'A' is '1.5'"),
        ("index,name\n1.000,A\n", "without separators"),
        ("index,name\n-1,A\n", "whole number"),
        ("index,name\n2147483648,A\n", "whole number"),
        ("index,name\n1,\n", "no name for index 1"),
        ("index,name,group\n1,A,Overall\n", "another name"),
        ("index,name,mirror\n1,A,9\n", "9, which the table lacks"),
        ("index,name,mirror\n1,A,2\n2,B,3\n3,C,2\n", "pairs one of them differently"),
        ("index,name,mirror\n1,Stem,1\n2,Amygdala_L,\n", "no mirror for index 2"),
        ("1 A 0 0 0 0\n2 B 0 0\n", "line 2 is not in FreeSurfer's format"),
        ("1\tA\n2\tB\n", "expected a header"),
    ],
)
def test_refused_tables(read, text, cause):
    with pytest.raises(InputError, match=f"^lookup.txt: .*{cause}"):
        read(text)


def test_label_values_that_the_table_lacks_are_named(read):
    lookup = read(numbered(3))
    lookup.check_values(np.array([[0, 1], [3, 3]]), "map.nii")
    for values in (np.array([[0, 9], [4, 3]]), [0, 3, 4, 9]):
        with pytest.raises(InputError, match=r"^map.nii: .* lacks: 4, 9\."):
            lookup.check_values(values, "map.nii")


def test_the_challenge_scored_134_regions(shared_data):
    lookup = read_lookup(shared_data / "miccai-train/derivatives/manual/dseg.tsv")
    assert Counter(region.group for region in lookup.scored) == {"cortical": 98, "non-cortical": 36}
    assert lookup.has_mirror


@pytest.mark.parametrize(
    ("name", "left", "right", "needs_mirror"),
    [
        *((name, "L", "R", False) for name in ("A9l_{}", "A35/36r_{}", "SFG_{}_7_1", "{}_47l_ROI", "V1{}")),
        ("{}Hippocampus", "Left", "Right", False),
        ("{} area r", "left", "right", False),
        ("7Networks_{}_Cont_PFCl_1", "LH", "RH", False),
        ("Area_R_{}", "L", "R", True),
    ],
)
def test_each_side_is_summed_by_itself(name, left, right, needs_mirror):
    for mirrors in [(2, 1)] if needs_mirror else [(2, 1), (None, None)]:
        regions = [
            Region(index=index, name=name.format(side), color="#000000", mirror=mirror)
            for index, side, mirror in zip((1, 2), (left, right), mirrors, strict=True)
        ]
        members = Totals(LookupTable(regions=regions)).members
        assert (members["all_regions_left"], members["all_regions_right"]) == ([1], [2])
