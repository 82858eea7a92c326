import csv
import shutil

import numpy as np
from playwright.sync_api import expect

from bids_fil.report.review import Entry, in_review_order
from tests.browser import open_page
from tests.fakes import fake_head
from tests.study import Study

MARKUP = '</script><img src=x onerror="console.log(1)">'
FILES = ("document", "image")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key) if key.istitle() or len(key) == 1 else page.keyboard.type(key)


def saved(page, path):
    with page.expect_download() as download:
        press(page, "s")
    download.value.save_as(path)
    with path.open(encoding="utf-8", newline="") as file:
        return {row["labelling"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_scans_are_rated_by_keyboard_and_the_group_level_follows_the_saved_file(tmp_path):
    study = Study(tmp_path, *(f"sub-0{n}_T1w" for n in range(1, 6)))
    (study.bids / "participants.tsv").write_text("participant_id\tage\tdiagnosis\nsub-03\t71.25\tPSP-RS\n")
    study.run("participant")
    study.edit_sidecar("sub-03", Warnings=[MARKUP], DoubtfulRegions=[11])
    study.run("group")
    study.output = shutil.move(study.output, tmp_path / "moved #1 é")
    assert not any(word in (study.output / "review.html").read_text() for word in ("71.25", "PSP-RS"))

    with open_page(study.output / "review.html", FILES) as page:
        name, picture, seen = page.locator("#name"), page.locator("#large img:visible"), []
        expect(name).to_have_text("sub-03_desc-T1w")
        expect(page.locator("#flags li")).to_have_text([MARKUP])
        assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0
        outlined = picture.screenshot()
        press(page, "o")
        assert picture.screenshot() != outlined
        for keys in (
            ["o", "d", "n", '=1+1 "ringing"', "Enter", "f", "1"],
            ["f", "z", "a", "left co", "Enter", "u", "r", "a cyst", "Enter"],
            ["p"],
        ):
            seen.append(name.inner_text())
            assert seen[-1] in picture.get_attribute("src")
            press(page, *keys)
        page.reload()
        expect(page.locator("#counts")).to_contain_text("3 of 5 rated: 1 pass, 1 unsure, 1 fail")
        assert name.inner_text() not in seen
        press(page, "g")
        expect(page.locator("#sheet .thumbnail")).to_have_count(5)
        press(page, "h")
        expect(page.locator("#sheet .thumbnail")).to_have_count(2)
        page.fill("#rater", "Zoë")
        press(page, "Enter")
        rows = saved(page, path := tmp_path / "ratings.tsv")
        assert [
            [rows[one][key] for key in ("rating", "reason", "regions", "note", "rater")] for one in seen
        ] == [
            ["fail", "motion", "Right Core", '\'=1+1 "ringing"', "Zoë"],
            ["unsure", "a cyst", "Left Core", "n/a", "Zoë"],
            ["pass", "n/a", "n/a", "n/a", "Zoë"],
        ]

        study.edit_map(seen[2][:6])
        assert study.run("group", "--ratings", path) == 0
        table = {row["labelling"]: row for row in study.table("analysis")}
        assert [table.pop(one)["rating"] for one in seen] == ["fail", "unsure", "stale"]
        assert [row["rating"] for row in table.values()] == ["unrated"] * 2
        page.goto((study.output / "group.html").as_uri())
        expect(page.locator("#review")).to_contain_text("2 were reviewed by 1 rater: 0 passed")
        expect(page.locator("#review tbody tr", has_text=seen[0])).to_contain_text('motion (=1+1 "ringing")')

        # Another browser starts with the ratings that the group level was given.
        page.evaluate("localStorage.clear()")
        page.goto(f"{(study.output / 'review.html').as_uri()}#{seen[2]}")
        expect(page.locator("#counts")).to_contain_text("2 of 5 rated")
        expect(page.locator("#flags")).to_contain_text("Your rating, pass, is stale")

        for text, message, counts in (
            ("participant_id;rating;rater\n01;fail;Zoë\n09;pass;Zoë\n", "“sub-09” matches no", "1 fail"),
            (path.read_text().replace("fail", "Pass").replace("\n", "\r\n"), "Loaded 3 rows", "0 fail"),
        ):
            path.write_text(text, "utf-16")
            page.set_input_files("#file", path)
            expect(page.locator("#message")).to_contain_text(message)
            page.reload()
            expect(page.locator("#counts")).to_contain_text(counts)


def test_flagged_people_come_first_and_then_a_fair_sample_with_the_sessions_together():
    def entries(people):
        return [
            Entry(f"{n} {session}", str(n), "", "", None, None, [], [], ["flag"] * ((n, session) == (700, 2)))
            for n in range(people)
            for session in (1, 2)
        ]

    order = in_review_order(entries(1000))
    assert [entry.name for entry in order[:2]] == ["700 1", "700 2"]
    assert [entry.subject for entry in order[::2]] == [entry.subject for entry in order[1::2]]
    assert abs(np.corrcoef([int(entry.subject) for entry in order], range(2000))[0, 1]) < 0.1
    assert [entry for entry in in_review_order(entries(1200)) if int(entry.subject) < 1000] == order


def test_a_picture_that_is_missing_or_outdated_is_drawn_by_the_group_level(tmp_path, capsys):
    study = Study(tmp_path, "sub-01_T1w", "sub-02_T1w", "sub-03_T1w")
    study.put_scan("sub-04_T1w", fake_head())
    study.run("participant")
    paths = sorted(study.output.glob("sub-*/figures/*_review.svg"))
    before = [path.read_bytes() for path in paths]
    paths[0].unlink()
    paths[1].write_bytes(before[1][:-99])
    study.edit_map("sub-03")
    paths[3].unlink()
    (scan := study.bids / "sub-04/anat/sub-04_T1w.nii.gz").unlink()
    scan.symlink_to("dropped")
    assert study.run("group") == 0
    assert [path.read_bytes() == old for path, old in zip(paths[:3], before, strict=False)] == [
        True,
        True,
        False,
    ]
    assert not paths[3].exists()
    assert "lacks the pictures of 1" in capsys.readouterr().err
