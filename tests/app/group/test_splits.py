import numpy as np
import pytest

from tests.browser import open_page
from tests.fakes import fake_head
from tests.study import Study, true_labels

MARKUP = "=<u>IOP</u>"
RADII = {"a": 60, "b": 56, "c": 52, "d": 48}


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path, "sub-a_run-2_T1w")
    for subject, radius in RADII.items():
        study.put_scan(f"sub-{subject}_T1w", fake_head(radius))
        study.put_reference(f"sub-{subject}", image=true_labels(60 if subject == "c" else radius))
    rows = [
        "participant_id\tgroup\tage",
        "sub-a\tGuys\t20",
        "sub-b\tGuys\t40",
        f"sub-c\t{MARKUP}\t80",
        "sub-d\tn/a\tn/a",
    ]
    (study.bids / "participants.tsv").write_text("\n".join(rows))
    assert study.run("participant") == 0
    return study


def test_every_summary_is_split_and_the_page_plots_the_groups_and_age(study):
    assert study.score("--group-by", "Group") == 0
    rows = {(r["analysis"], r["measure"], r["Group"]): r for r in study.table("summary_by_group")}
    assert {key[0] for key in rows} == {"accuracy", "replicability", "quality", "totals", "volumes"}
    shells = [64 * (np.asarray(true_labels(radius).dataobj) >= 100).sum() for radius in (60, 60, 56)]
    guys = rows["totals", "cortical", "Guys"]
    assert [float(guys[key]) for key in ("n", "mean", "sd")] == pytest.approx(
        [3, np.mean(shells), np.std(shells, ddof=1)]
    )
    dice = {key[2]: float(row["mean"]) for key, row in rows.items() if key[:2] == ("accuracy", "overall")}
    assert dice["Guys"] == dice["n/a"] == 1 > 0.9 > dice[f"'{MARKUP}"]
    with open_page(study.output / "group.html") as page:
        assert page.locator("u").count() == 0
        assert f"{MARKUP} (n = 1)" in page.locator("#groups svg").first.text_content()
        chart = page.locator("#age svg").last
        # A dot's box is its centre, if it is alone; the page must not have moved it off its age.
        dot = chart.locator(".dots").first.evaluate("path => path.getBoundingClientRect().toJSON()")
        label = chart.locator(".x", has_text="80").bounding_box()
        assert (dot["left"] + dot["right"]) / 2 == pytest.approx(label["x"] + label["width"] / 2, abs=1.5)
    assert study.run("group") == 0
    assert not (study.output / "group/summary_by_group.tsv").exists()


def test_an_unknown_column_is_refused_before_any_table_is_written(study, capsys):
    assert study.run("group", "--group-by", "site") == 65
    assert "--group-by can take: age, group" in capsys.readouterr().err
    assert not (study.output / "group").exists()


def test_totals_can_be_defined_in_the_output_folders_lookup_table(study):
    table = study.output / "atlas-fake_dseg.tsv"
    lines = zip(table.read_text().splitlines(), ["totals", "n/a", "mine", "mine", "n/a"], strict=True)
    table.write_text("\n".join(map("\t".join, lines)))
    assert study.run("group") == 0
    volumes, totals = study.table("volumes")[0], study.table("totals")[0]
    parts = [float(volumes[name]) for name in ("Left Shell", "Right Core")]
    assert [float(totals[name]) for name in ("mine_left", "mine_right", "mine")] == [*parts, sum(parts)]
