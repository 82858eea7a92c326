"""Whose folder the output is."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bids_fil.app.outputs import atlases
from bids_fil.errors import InputError
from tests.fakes import fake_model, write_dataset
from tests.runs import contents, run, t1w


@pytest.fixture
def raw(tmp_path):
    return write_dataset(tmp_path / "raw", t1w("01"))


@pytest.mark.parametrize("out", ["raw", "link", "raw/sub-01/out", "raw/derivatives/../out"])
def test_input_dataset_is_never_written(raw, tmp_path, out):
    (tmp_path / "link").symlink_to(raw)
    before = sorted(raw.rglob("*"))
    assert run(raw, tmp_path / out) == 64
    assert run(raw, tmp_path / "out", "--work-dir", tmp_path / out) == 64
    assert sorted(raw.rglob("*")) == before


@pytest.mark.parametrize(
    ("path", "content", "cause"),
    [
        ("dataset_description.json", '{"GeneratedBy": [{"Name": "fMRIPrep"}]}', "derivatives of fMRIPrep"),
        ("dataset_description.json", '{"PipelineDescription": {"Name": "MRIQC"}}', "derivatives of MRIQC"),
        ("dataset_description.json", '{"Name": "Raw"}', "another dataset"),
        ("dataset_description.json", "{", "cannot be read"),
        ("sub-01/mri/aseg.mgz", "", "subject folders"),
    ],
)
def test_folder_of_another_tool_is_left_alone(raw, tmp_path, capsys, path, content, cause):
    out = tmp_path / "out"
    (out / path).parent.mkdir(parents=True)
    (out / path).write_text(content)
    assert run(raw, out, "--overwrite") == 73
    assert cause in capsys.readouterr().err
    assert contents(out) == {path: content.encode()}


def test_output_below_a_file_cannot_be_created(raw, tmp_path):
    (tmp_path / "file").touch()
    assert [run(raw, tmp_path / out) for out in ("file", "file/out")] == [73, 73]


@pytest.mark.parametrize("other", [fake_model(name="other"), fake_model(fingerprint="retrained")])
def test_two_models_never_share_a_folder(raw, tmp_path, capsys, other):
    run(raw, tmp_path / "out")
    before = contents(tmp_path / "out")
    assert run(raw, tmp_path / "out", "--overwrite", load_atlas=lambda name: other) == 65
    assert "Models cannot be mixed" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


def test_of_two_models_that_start_together_one_wins(tmp_path, monkeypatch):
    barrier, write = threading.Barrier(2), atlases.write_atomic

    def write_in_step(path, text, **options):
        if "Fingerprint" in text:
            barrier.wait()
        return write(path, text, **options)

    monkeypatch.setattr(atlases, "write_atomic", write_in_step)
    with ThreadPoolExecutor(2) as pool:
        claims = {
            key: pool.submit(atlases.claim_for_model, tmp_path, fake_model(fingerprint=key)) for key in "ab"
        }
    assert claims.pop(atlases.read_claims(tmp_path)[0].model.fingerprint).exception() is None
    assert [type(claim.exception()) for claim in claims.values()] == [InputError]


def test_users_additions_stay_and_a_newer_format_is_refused(raw, tmp_path):
    out = tmp_path / "out"
    run(raw, out)
    path = out / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"Authors": ["Ada"]}))
    (out / ".bidsignore").write_text("notes.txt")
    moved = raw.rename(tmp_path / "moved")
    assert run(moved, out) == 0
    description = json.loads(path.read_text())
    assert (description["Authors"], description["DatasetLinks"]["raw"]) == (["Ada"], moved.as_uri())
    assert {"notes.txt", "*.html"} <= set((out / ".bidsignore").read_text().split())
    path.write_text(json.dumps(description | {"FormatVersion": 2}))
    assert run(moved, out) == 65
