from dataclasses import replace

from bids_fil.io.read import read_scan
from bids_fil.measures.columns import COLUMNS
from bids_fil.model.card import ModelCard
from bids_fil.model.lookup import LookupTable
from bids_fil.report.figure import draw_labelling
from bids_fil.report.subject import Section, subject_page
from tests.browser import open_page
from tests.fakes import LOOKUP, fake_head, fake_labelling, fake_model

MARKUP = '<u id="x">"Hi" & {{ 1 + 1 }}</u>'

NO_VALUES = {name: {} for name in COLUMNS}


def test_the_page_shows_figures_volumes_and_methods_and_keeps_text_as_text(tmp_path):
    regions = (LOOKUP.regions[0].model_copy(update={"name": MARKUP}), *LOOKUP.regions[1:])
    model = fake_model(lookup=LookupTable(regions=regions), description=MARKUP, license="CC-BY-NC")
    labelling = fake_labelling([read_scan(fake_head())], model)
    section = Section(
        name="sub-01_desc-T1w",
        model=ModelCard.of(model),
        sources=[MARKUP],
        contrasts=["T1w"],
        refinements=0,
        figure=draw_labelling(labelling),
        warnings=[MARKUP],
        quality=dict.fromkeys(labelling.quality),
        intracranial_volume=None,
        tissue_volumes={"GM": 654321.4},
        columns=NO_VALUES | {"volume_mm3": {4: 1234.0, 11: 5.0, 100: 7.0, 301: 0.0}},
        cut_regions=frozenset([100]),
    )
    joint = replace(section, name="sub-01_desc-T2wPDw", contrasts=["T2w", "PDw"], warnings=[])
    joint = replace(joint, cut_regions=frozenset())
    path = tmp_path / "sub-01.html"
    path.write_text(subject_page("sub-01", [section, joint], [MARKUP]), encoding="utf-8")

    with open_page(path) as page:
        assert page.locator("u").count() == 0
        assert page.locator(".warning").inner_text() == MARKUP
        assert page.locator(".failure").inner_text().endswith(MARKUP)
        assert page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth)") == [1200, 1200]
        page.locator("summary").first.click()
        text = page.inner_text("body")
    for expected in (
        f"4\t{MARKUP}\t1,234",
        "Left Shell\tcut by the field of view",
        "Intracranial\tn/a: the skull is stripped or cut",
        "GM\tn/a: the field of view cuts the brain",
        "GM\t654,321",
        "\ncortical\tn/a: cut\t0\tn/a: cut",
        "from T1w scans and, separately, from T2w and PDw scans",
        "doi:10.3389/fnins.2021.818604",
        "CC-BY-NC",
    ):
        assert expected in text
    assert "refined" not in text


def test_the_methods_name_the_corrector_only_if_the_model_has_one():
    """Whatever its settings, a model that learned from one person has none."""
    cards = [ModelCard.of(fake_model(corrector=one)) for one in (None, "network")]
    rest = [], ["T1w"], 2, "<svg/>", [], {}, None, {}, NO_VALUES, frozenset()
    pages = [subject_page("sub-01", [Section("sub-01_desc-T1w", card, *rest)]) for card in cards]
    assert ["A small network" in page for page in pages] == [False, True]


def test_a_region_that_should_not_be_used_shows_that_in_place_of_its_quality():
    chiasm = LookupTable.from_names({69: "Optic Chiasm"})
    rest = (
        [],
        ["T1w"],
        2,
        "<svg/>",
        [],
        {},
        None,
        {},
        NO_VALUES | {"volume_mm3": {69: 80}, "quality_score": {69: 0.97}},
        frozenset(),
    )
    for bundled in True, False:  # a user's model may have the same name and numbers
        card = ModelCard.of(fake_model(name="neuromorphometrics", lookup=chiasm, bundled=bundled))
        page = subject_page("sub-01", [Section("sub-01_desc-T1w", card, *rest)])
        assert ("Do not use" in page, ">0.97" in page) == (bundled, not bundled)


def test_pointing_at_a_region_names_it_and_a_figure_cannot_put_markup_on_the_page(tmp_path):
    figure = draw_labelling(fake_labelling([read_scan(fake_head())]))
    altered = figure + '<path data-region="4" display="none" d=""/><u>"/>\n'
    card, rest = ModelCard.of(fake_model()), ([], {}, None, {}, NO_VALUES, frozenset())
    sections = [Section("a", card, [], ["T1w"], 1, svg, *rest) for svg in (figure, altered)]
    (tmp_path / "sub-01.html").write_text(subject_page("sub-01", sections))
    with open_page(tmp_path / "sub-01.html") as page:
        assert page.locator("u").count() == 0
        picture = page.locator(".figure").first
        # The second tile is an axial slice, 140 mm wide, 12 mm below the centre of the spheres.
        for millimetres, name in (-45, "100: Left Shell"), (15, "11: Right Core"):
            picture.hover(position={"x": 450 + millimetres * 300 / 140, "y": 34 + 150})
            assert picture.locator("text:visible").all_text_contents() == [name]
