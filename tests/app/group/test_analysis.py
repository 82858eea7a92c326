import ast
import json
import random

from bids_fil.app.group.formulas import formula_name
from tests import fake_cli
from tests.fakes import fake_atlas
from tests.study import Study


def test_one_table_holds_the_covariates_and_the_measures_of_all_atlases(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr, fake_atlas)
    study = Study(tmp_path, "sub-01_ses-a_T1w", "sub-02_ses-a_T1w")
    people = "participant_id\tAge\tclass\trating\tMMSE-2\nsub-01\t70\tx\t3\t29\nsub-02\t65\t=y\t4\tn/a\n"
    (study.bids / "participants.tsv").write_text(people)
    (study.bids / "participants.json").write_text(json.dumps({"MMSE-2": {"Description": "Mental state"}}))
    (study.bids / "sub-02/sub-02_sessions.tsv").write_text("session_id\tsite\nses-a\tLeeds\n")
    study.run("participant", "--atlas", "neuromorphometrics", "dkt")
    assert study.run("group", "--ratings", study.rate("sub-02\tpass\t\tLeft Core")) == 0

    first, second = study.table("analysis")
    covariates = [second[key] for key in ("age", "class_", "rating_", "mmse_2", "site", "rating")]
    assert covariates == ["65", "'=y", "4", "n/a", "Leeds", "pass"]
    assert all(isinstance(ast.parse(name, mode="eval").body, ast.Name) for name in first)
    assert all(name.isascii() and name[0].isalpha() for name in first)
    for table, theirs, ours in (
        ("volumes", "Left Core", "volume_left_core"),
        ("volumes", "tissue_GM", "tissue_GM"),
        ("totals", "ventricles_left", "ventricles_left"),
        ("quality", "score", "score"),
        ("atlas-dkt_volumes", "ctx-lh-shell", "dkt_volume_ctx_lh_shell"),
    ):
        assert float(first[ours]) == float(study.table(table)[0][theirs])
    assert second["volume_left_core"] == second["ventricles"] == "n/a" != second["ventricles_right"]
    described = json.loads((study.output / "group/analysis.json").read_text())
    assert described["mmse_2"]["Description"] == "Mental state"


def test_any_names_become_distinct_names_for_formulas():
    rng, taken = random.Random(0), set()
    for _ in range(500):
        name = formula_name("".join(rng.choices("if 3_é-.ß年\n", k=rng.randrange(4))), taken)
        assert name not in taken
        assert name.isascii()
        assert name[0].isalpha()
        assert ast.parse(name, mode="eval").body.id == name
        taken.add(name)


def test_a_study_that_mixes_stripped_and_whole_heads_is_warned(tmp_path, capsys):
    study = Study(tmp_path, "sub-01_T1w", "sub-02_T1w")
    study.run("participant")
    for stripped in False, True:
        study.edit_sidecar("sub-01", SkullStripped=stripped)
        study.run("group")
        assert ("mixes skull-stripped scans (1)" in capsys.readouterr().err) == stripped
        assert ("mixes skull-stripped scans (1)" in (study.output / "group.html").read_text()) == stripped
