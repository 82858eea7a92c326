import numpy as np
import pytest

from bids_fil.model.lookup import LookupTable, Region
from bids_fil.report import group
from bids_fil.report.group import Comparisons, Concern, GroupResults, Link, Score, group_page
from bids_fil.report.plots import RegionSpreads, volume_plots
from tests.browser import open_page

MARKUP = '</svg><u>"Hi" & bye</u>'


def lookup_of(*names):
    return LookupTable(
        regions=[Region(index=n, name=name, color="#000000") for n, name in enumerate(names, 1)]
    )


def write(tmp_path, results):
    path = tmp_path / "group.html"
    path.write_text(group_page(results), encoding="utf-8")
    return path


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2


def test_marks_lie_at_their_values_on_the_axis_and_names_stay_text(tmp_path):
    lookup = lookup_of(MARKUP)
    accuracy, volumes = Comparisons(MARKUP, lookup), RegionSpreads()
    for dice, counts in ((0.8, True), (0.1, False), (0.4, True)):
        accuracy.add(Score(Link(f"scan {dice}"), {"overall": dice}, MARKUP, counts), {1: dice})
    for volume in (500, 1500):
        volumes.add({1: volume})
    results = GroupResults(
        subjects=3,
        model_name="mine",
        concerns=[Concern(Link(MARKUP), "failed", MARKUP)],
        accuracy=[accuracy],
        volumes={"T1w": volume_plots(volumes, lookup)},
    )
    with open_page(write(tmp_path, results)) as page:
        assert page.locator("u").count() == 0
        assert page.locator("#concerns td").all_inner_texts() == [MARKUP, "failed", MARKUP]
        assert page.locator("#accuracy tbody .number").all_inner_texts() == [
            "0.600",
            "0.100",
            "0.400",
            "0.800",
        ]
        for part, labels in (("accuracy", ("0.4", "0.6", "0.8")), ("volumes", ("50%", "100%", "150%"))):
            plot = page.locator(f"#{part} svg")
            low, mean, high = (centre(plot.get_by_text(label, exact=True).first) for label in labels)
            ticks = plot.locator(".each").evaluate("path => path.getBoundingClientRect().toJSON()")
            assert (ticks["left"], ticks["right"]) == pytest.approx((low, high), abs=1.5)
            assert centre(plot.locator(".mean")) == pytest.approx(mean, abs=1.5)


def test_a_thousand_subjects_make_a_small_page_that_starts_with_the_worst(tmp_path, monkeypatch):
    monkeypatch.setattr(group, "MAX_ROWS", 900)
    lookup = lookup_of(*(f"Region {n}" for n in range(134)))
    accuracy = Comparisons("T1w", lookup)
    dice = np.random.default_rng(0).beta(12, 4, (1000, 134))
    for number, row in enumerate(dice):
        accuracy.add(Score(Link(f"sub-{number}"), {"overall": row.mean()}), dict(enumerate(row.tolist(), 1)))
    path = write(tmp_path, GroupResults(1000, "mine", accuracy=[accuracy]))
    assert path.stat().st_size < 800_000
    with open_page(path) as page:
        assert page.locator("svg a").count() == 40 * 134
        assert page.locator("svg a").first.text_content() == f"sub-{dice[:, 0].argmin()}"
        assert page.locator("tbody tr").first.inner_text().split() == [
            "Mean",
            "of",
            "1,000",
            f"{dice.mean():.3f}",
        ]
        assert page.locator("tbody tr").nth(1).inner_text().split()[0] == f"sub-{dice.mean(axis=1).argmin()}"
        assert page.get_by_text("first 900 rows of 1,000").is_visible()
        assert page.locator(".scroll").bounding_box()["height"] < page.viewport_size["height"]
