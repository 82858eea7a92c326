import shutil

from bids_fil.app.group import run
from bids_fil.app.group.inventory import take_stock
from tests.browser import open_page
from tests.runs import stamps
from tests.study import Study


def test_without_labellings_nothing_is_written(tmp_path, capsys):
    study = Study(tmp_path, "sub-1_T1w")
    assert study.run("group") == 18
    assert "participant level" in capsys.readouterr().err
    assert not study.output.exists()


def test_a_new_run_removes_its_stale_tables_and_no_other_file(tmp_path):
    study = Study(tmp_path, "sub-1_T1w")
    study.run("participant")
    study.put_reference("sub-1")
    study.score()
    folder = study.output / "group"
    assert (folder / "accuracy.tsv").exists()
    (folder / "mine").mkdir()
    (folder / "mine" / "volumes.tsv").write_text("kept")
    assert study.run("group") == 0
    assert not list(folder.glob("accuracy*"))
    assert (folder / "mine" / "volumes.tsv").read_text() == "kept"
    assert len(study.table("volumes")) == 1


def test_two_runs_at_once_both_finish(tmp_path, monkeypatch):
    study = Study(tmp_path, "sub-1_T1w")
    study.run("participant")

    def with_another_run(*args):
        monkeypatch.setattr(run, "take_stock", take_stock)
        assert study.run("group") == 0
        return take_stock(*args)

    monkeypatch.setattr(run, "take_stock", with_another_run)
    assert study.run("group") == 0
    assert len(study.table("volumes")) == 1


def test_the_page_leads_from_a_problem_to_its_labelling(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w", "sub-3_T1w")
    study.run("participant", "--participant-label", "1", "2")
    study.edit_sidecar("sub-2", Warnings=["Odd header."])
    study.put_reference("sub-1")
    study.score()
    with open_page(study.output / "group.html") as page:
        assert page.locator("h2").all_inner_texts() == [
            "Needs a look",
            "Review",
            "Accuracy",
            "Volumes",
            "Quality",
            "Methods",
        ]
        assert page.locator("#concerns td:nth-child(2)").all_inner_texts() == ["missing", "warning"]
        page.locator("#concerns a").click()  # the only link: sub-3 has no page
        assert page.locator(":target h2").inner_text() == "sub-2_desc-T1w"


def test_labellings_that_were_not_made_alike_are_pointed_out(tmp_path, capsys):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    study.run("participant")
    study.run("group")
    assert "not made alike" not in capsys.readouterr().err
    study.run("participant", "--participant-label", "2", "--refinements", "0")
    assert study.run("group") == 0
    assert "not made alike" in capsys.readouterr().err


def test_a_page_that_shows_one_of_two_merged_sessions_is_rebuilt(tmp_path):
    study = Study(tmp_path, "sub-1_ses-1_T1w", "sub-1_ses-2_T1w", "sub-2_ses-1_T1w")
    study.run("participant")
    whole, merged = study.output, tmp_path / "merged"
    for session in "12":
        study.output = tmp_path / f"job-{session}"
        study.run("participant", "--session-label", session)
        shutil.copytree(study.output, merged, dirs_exist_ok=True)
    study.output, before = merged, stamps(merged)
    assert study.run("group") == 0
    assert (merged / "sub-1.html").read_text() == (whole / "sub-1.html").read_text()
    assert stamps(merged)["sub-2.html"] == before["sub-2.html"]


def test_doubtful_regions_are_marked_in_the_tables_and_on_both_pages(tmp_path):
    study = Study(tmp_path, "sub-1_T1w", "sub-2_T1w")
    study.run("participant")
    study.edit_sidecar("sub-2", DoubtfulRegions=[11, 100])
    study.run("group")
    assert [row["doubtful_regions"] for row in study.table("quality")] == ["n/a", "11 100"]
    assert 'class="doubtful">Right Core, Left Shell' in (study.output / "group.html").read_text()
    assert [(study.output / f"sub-{n}.html").read_text().count('<tr class="doubtful">') for n in "12"] == [
        0,
        2,
    ]
