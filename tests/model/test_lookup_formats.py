"""Each tool's way to list regions, written here as that tool does."""

from xml.sax.saxutils import escape

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bids_fil import InputError
from bids_fil.model.lookup_files import lookup_text, read_lookup

NAMES = st.text("abcXYZäß-_.()&<", min_size=1, max_size=12).map("x{}".format)
REGIONS = st.lists(
    st.tuples(st.integers(1, 20_000), NAMES, st.tuples(*[st.integers(0, 255)] * 3)),
    min_size=1,
    max_size=8,
    unique_by=(lambda region: region[0], lambda region: region[1]),
)
FSL = '<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas><header><type>{}</type></header><data>\n'
# The start, each region's line, and the end.
FORMATS = {
    "AtlasPack": ("index\tlabel\tnetwork_label\n", "{i}\t{name}\tn/a\n", ""),
    "FastSurfer": (
        "ID\tLabelName\tR\tG\tB\tA\n0\tBackground\t0\t0\t0\t0\n",
        "{i}\t{name}\t{r}\t{g}\t{b}\t0\n",
        "",
    ),
    "FastSurfer, with spaces": ("ID  LabelName  R G B A\n", "{i}  {name}  {r} {g} {b} 0\n", ""),
    "DLMUSE": ("ID,Name\n", "{i},{name}\n", ""),
    "Slicer's table": (
        "LabelValue,Name,Color_R,Color_G,Color_B,Color_A\n",
        "{i},{name},{r},{g},{b},255\n",
        "",
    ),
    "Slicer's ctbl": (
        "# Color table file a.ctbl\n# 3 values\n0 Background 0 0 0 0\n",
        "{i} {name} {r} {g} {b} 255\n",
        "",
    ),
    "MRtrix": (
        "# Comment\n\n0  ???  Unknown  0 0 0 0\n",
        "{i}  L.A{i}  {name}  {r} {g} {b} 255\n{i}  L.A{i}  {name}-Proper  {r} {g} {b} 255\n",
        "",
    ),
    "FSL, labels": (
        FSL.format("Label"),
        '<label index="{i}" x="1" y="2" z="3">{xml}</label>\n',
        "</data></atlas>",
    ),
    "FSL, probabilities": (
        FSL.format("Probabilistic"),
        '<label index="{volume}">{xml}</label>\n',
        "</data></atlas>",
    ),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("lookup") / "dseg.txt"

    def read(text):
        path.write_text(text, encoding="utf-8", errors="replace")
        return read_lookup(path)

    return read


def written(kind, regions):
    start, line, end = FORMATS[kind]
    lines = (
        line.format(i=i, volume=i - 1, name=n, xml=escape(n), r=r, g=g, b=b) for i, n, (r, g, b) in regions
    )
    return start + "".join(lines) + end


@given(kind=st.sampled_from(list(FORMATS)), regions=REGIONS)
def test_every_format_gives_its_regions_and_survives_our_own(read, kind, regions):
    lookup = read(written(kind, regions))
    assert [(region.index, region.name) for region in lookup.regions] == [region[:2] for region in regions]
    if "{r}" in FORMATS[kind][1]:
        assert [region.rgb for region in lookup.regions] == [region[2] for region in regions]
    assert read(lookup_text(lookup)) == lookup


@given(
    kind=st.sampled_from(list(FORMATS)),
    regions=REGIONS,
    at=st.integers(0, 400),
    gone=st.integers(0, 9),
    added=st.text(max_size=4),
)
@example(kind="FSL, labels", regions=[(1, "x", (0, 0, 0))], at=21, gone=0, added="\ud800")
def test_a_damaged_file_is_read_or_refused_by_name(read, kind, regions, at, gone, added):
    text = written(kind, regions)
    try:
        assert read(text[:at] + added + text[at + gone :]).regions
    except InputError as error:
        assert "dseg.txt" in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE atlas [<!ENTITY a "aaa">]><atlas>&a;</atlas>', "declares a document type"),
        ("<atlas>" + " " * 2**22 + "</atlas>", "over 4 MiB"),
        ('<atlas><data><label index="1">A</label></data></atlas>', "gives no type"),
        ("17 Left Hippocampus 220 216 20 0\n53 Right Hippocampus 220 216 20 0\n", "'Left Hippocampus' may"),
        ("1 Brain Stem 255 0 0 0\n", "'Brain Stem' may be a name with a space"),
        ("1 CA1 body 9 9 9 0\n2 3rd Ventricle 255 0 0 0\n", "'3rd Ventricle' may"),
        ("0 Unknown 0 0 0 0\n1 Brain Stem 255 0 0 0\n", "line 2 .* spaces"),
        ("0 Unknown 0 0 0 0\n1 Area 4 255 0 0 0\n", "'Area 4' may"),
        ("1 Pons 9 9 9 0\n#N/A Vermis 255 0 0 0\n", "line 2"),
        ("index,name\n1,Pons\n#N/A,Vermis\n", "the index of 'Vermis' is '#N/A'"),
        ("index;name\n1;Pons\n#BEZUG!;Vermis\n", "the index of 'Vermis'"),
        ("index,name\n1,Pons\n2,#REF!\n", "no name for index 2"),
        ("index,name,totals\n1,A," + ";".join(map(str, range(1001))), "limit is 1000"),
    ],
    ids=range(13),
)
def test_what_could_be_misread_or_is_too_large_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_abbreviations_need_no_dot(read):
    lookup = read("1 PREL Precentral_L 9 9 9 255\n#2 PRER Precentral_R 9 9 9 255\n")
    assert [region.name for region in lookup.regions] == ["Precentral_L"]


def test_a_name_column_wins_over_a_label_column(read):
    assert read("index\tlabel\tname\n1\tHC\tHippocampus\n").regions[0].name == "Hippocampus"


def test_totals_are_split_and_spelt_one_way(read):
    lookup = read("index\tname\ttotals\n1\tA\tDeep, all\n2\tB\tdeep;ALL; deep\n3\tC\tn/a\n")
    assert [region.totals for region in lookup.regions] == [("Deep", "all"), ("Deep", "all"), ()]
    assert read(lookup_text(lookup)) == lookup
