import json
import logging
import os

import pytest
from bids import BIDSLayout
from bids.layout import Query

from bids_fil.app.exits import RunError
from bids_fil.app.inputs.discovery import find_jobs, open_dataset, select_subjects
from bids_fil.app.options import Options
from bids_fil.errors import InputError
from tests import fake_cli
from tests.fakes import write_dataset
from tests.study import Study


def touch(root, *names, folder="sub-01/anat"):
    """Discovery never opens a scan, so empty files will do."""
    write_dataset(root)
    (root / folder).mkdir(parents=True, exist_ok=True)
    prefix = folder.removesuffix("/anat").replace("/", "_")
    for name in names:
        (root / folder / f"{prefix}_{name if '.' in name else name + '.nii.gz'}").touch()


def jobs(root, **fields):
    options = Options(root, root / "derivatives/out", **fields)
    dataset = open_dataset(options)
    return [job for one in select_subjects(dataset, options) for job in find_jobs(dataset, one, options)]


def names(root, **fields):
    return [str(job.name) for job in jobs(root, **fields)]


def files(job):
    return [scan.path.name.removeprefix("sub-01_").removesuffix(".nii.gz") for scan in job.scans]


@pytest.mark.parametrize(
    ("present", "desc"),
    [
        (["T1w", "UNIT1", "T2w"], "T1w"),
        (["UNIT1", "T2w", "inv-1_MP2RAGE"], "UNIT1"),
        (["FLAIR", "PDw", "T2w"], "T2wPDwFLAIR"),
        (["FLAIR", "PD"], "PDwFLAIR"),
        (["PDT2"], "T2wPDw"),
        (["FLAIR", "T2starw"], "FLAIR"),
    ],
)
def test_default_set(tmp_path, caplog, present, desc):
    touch(tmp_path, *present)
    assert names(tmp_path) == [f"sub-01_desc-{desc}"]
    assert not caplog.records


def test_pdt2_holds_pdw_first(tmp_path):
    touch(tmp_path, "PDT2")
    (job,) = jobs(tmp_path)
    assert [(scan.contrast, scan.source.index) for scan in job.scans] == [("T2w", 1), ("PDw", 0)]
    assert job.sources == ("bids:raw:sub-01/anat/sub-01_PDT2.nii.gz",)


def test_each_session_has_its_own_default_and_can_be_chosen(tmp_path):
    touch(tmp_path, "T1w", "T2w", folder="sub-01/ses-a/anat")
    touch(tmp_path, "T2w", folder="sub-01/ses-b/anat")
    assert names(tmp_path) == ["sub-01_ses-a_desc-T1w", "sub-01_ses-b_desc-T2w"]
    assert names(tmp_path, sessions=("b",)) == ["sub-01_ses-b_desc-T2w"]


def test_session_without_a_set_is_skipped_with_a_warning(tmp_path, caplog):
    touch(tmp_path, "T1w", "T2w", folder="sub-01/ses-a/anat")
    assert names(tmp_path, contrasts=(("T1w",), ("T2w", "PDw"))) == ["sub-01_ses-a_desc-T1w"]
    assert "sub-01/ses-a: T2w+PDw skipped, because there is no PDw scan" in caplog.text


def test_only_images_of_anatomy_count(tmp_path):
    touch(
        tmp_path, "part-mag_T1w", "part-phase_T1w", "part-real_T1w", "part-imag_T1w", "acq-psir_part-real_T1w"
    )
    assert names(tmp_path) == ["sub-01_acq-psir_part-real_desc-T1w", "sub-01_part-mag_desc-T1w"]


def test_scans_pair_by_their_entities(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    touch(tmp_path, "run-1_T1w", "run-2_T1w", "run-3_T1w", "acq-fast_run-2_T1w")
    touch(tmp_path, "run-01_T2w", "run-02_T2w", "acq-fast_T2w")
    assert [files(job) for job in jobs(tmp_path, contrasts=(("T1w", "T2w"),))] == [
        ["acq-fast_run-2_T1w", "acq-fast_T2w"],
        ["run-1_T1w", "run-01_T2w"],
        ["run-2_T1w", "run-02_T2w"],
        ["run-3_T1w", "run-01_T2w"],
    ]
    assert "sub-01_run-2_T1w.nii.gz: paired with sub-01_run-02_T2w.nii.gz" in caplog.text


@pytest.mark.parametrize(("kept", "other"), [("T1w", "T1w.nii"), ("PDw", "PD.nii.gz")])
def test_two_files_never_share_an_output(tmp_path, caplog, kept, other):
    touch(tmp_path, kept, other)
    assert [files(job) for job in jobs(tmp_path)] == [[kept]]
    assert f"sub-01_{other}: passed over" in caplog.text


def test_stray_files_and_errors_elsewhere_pass_in_silence(tmp_path, caplog):
    root = tmp_path / "sub-99_ses-x données"
    touch(root, "T1w")
    touch(root, "nonsense", folder="sub-01/func")
    for stray in (".DS_Store", "._sub-01_T1w.nii.gz", "Thumbs.db", "sub-01_T1w.json"):
        (root / "sub-01/anat" / stray).write_bytes(b"\0\5{")
    (root / "sub-01.txt").touch()
    assert names(root) == ["sub-01_desc-T1w"]
    assert not caplog.records


def test_links_count_with_or_without_content(tmp_path):
    touch(tmp_path / "store", "T1w")
    touch(tmp_path / "in", folder="sub-02/anat")
    (tmp_path / "in/sub-01").symlink_to(tmp_path / "store/sub-01")
    (tmp_path / "in/sub-02/anat/sub-02_T1w.nii.gz").symlink_to("../../.git/annex/objects/MD5E-s1--0.nii.gz")
    assert names(tmp_path / "in") == ["sub-01_desc-T1w", "sub-02_desc-T1w"]


@pytest.mark.parametrize(
    "path",
    [
        "sub-01/anat/sub-01_t1w.nii.gz",
        "sub-01/anat/mprage.nii",
        "sub-01/anat/sub-01_T1w copy.nii.gz",
        "sub-01/anat/sub-01_T2w.mgz",
        "sub-01/sub-01_T2w.nii.gz",
        "sub-01/ses-pre_op",
        "sub-02_old",
    ],
)
def test_warning_for_what_is_passed_over_for_its_name(tmp_path, caplog, path):
    touch(tmp_path, "T1w")
    (tmp_path / path).touch() if "." in path else (tmp_path / path).mkdir()
    assert names(tmp_path) == ["sub-01_desc-T1w"]
    assert f"{path}: passed over" in caplog.text


def test_invalid_name_is_an_error_unless_skipped_or_ignored(tmp_path, caplog):
    touch(tmp_path, "run-1_acq-x_desc-defaced_T1w")
    with pytest.raises(RunError, match=r"desc-defaced_T1w.*--skip-bids-validation") as refusal:
        names(tmp_path)
    assert refusal.value.code == 16
    assert names(tmp_path, skip_validation=True) == ["sub-01_acq-x_run-1_desc-T1w"]
    assert "not a valid BIDS name" in caplog.text
    (tmp_path / ".bidsignore").write_text("# ours\n**/*desc-defaced*\n")
    assert names(tmp_path) == []
    assert ".bidsignore lists it" in caplog.text


@pytest.mark.parametrize("description", [None, "{", "[]", '{"Name": "x"}'])
def test_bad_description_is_an_error_unless_skipped(tmp_path, caplog, description):
    touch(tmp_path, "T1w")
    path = tmp_path / "dataset_description.json"
    path.write_text(description) if description else path.unlink()
    with pytest.raises(RunError, match=r"dataset_description\.json") as refusal:
        names(tmp_path)
    assert refusal.value.code == 16
    assert names(tmp_path, skip_validation=True) == ["sub-01_desc-T1w"]
    assert "dataset_description.json" in caplog.text


def test_shards_split_the_subjects_evenly(tmp_path):
    for number in range(7):
        touch(tmp_path, "T1w", folder=f"sub-{number}/anat")
    shards = [names(tmp_path, shard=(part, 3)) for part in (1, 2, 3)]
    assert sorted(name for shard in shards for name in shard) == names(tmp_path)
    assert [len(shard) for shard in shards] == [3, 2, 2]


def test_one_subject_is_found_without_listing_any_other_folder(tmp_path, monkeypatch):
    for subject in ("01", "02"):
        touch(tmp_path, "T1w", folder=f"sub-{subject}/anat")
    listed = []
    for function in (os.listdir, os.scandir):
        monkeypatch.setattr(os, function.__name__, lambda at, real=function: listed.append(at) or real(at))
    assert names(tmp_path, participants=("02",)) == ["sub-02_desc-T1w"]
    inside = {os.path.relpath(path, tmp_path) for path in listed if str(path).startswith(str(tmp_path))}
    assert inside == {"sub-02", "sub-02/anat"}


@pytest.fixture(scope="module")
def varied(tmp_path_factory):
    root = tmp_path_factory.mktemp("varied")
    for session in ("01", "b"):
        scans = ("T1w", "acq-mprage_T1w", "acq-mp2_run-01_T1w.nii", "acq-mp2_run-2_T1w", "ce-gd_rec-norm_T1w")
        touch(root, *scans, folder=f"sub-01/ses-{session}/anat")
    return root, BIDSLayout(root)


@pytest.mark.parametrize(
    "query",
    [
        {"acquisition": "mprage"},
        {"acquisition": None},
        {"acquisition": "*", "session": "01"},
        {"acquisition": ["mprage", None], "ceagent": None},
        {"acquisition": []},
        {"run": 1},
        {"run": "02"},
        {"run": [2.0]},
        {"extension": "nii"},
        {"datatype": "anat", "suffix": "T1w", "reconstruction": "norm"},
        {"acquisition": "^MP", "regex_search": True},
    ],
    ids=str,
)
def test_filters_select_what_pybids_selects(varied, tmp_path, query):
    root, layout = varied
    (tmp_path / "filter.json").write_text(json.dumps({"t1w": query, "bold": {"task": "rest"}}), "utf-16")
    expected = layout.get(
        return_type="filename",
        **{"suffix": "T1w"} | {k: Query.ANY if v == "*" else v for k, v in query.items()},
    )
    found = [str(job.scans[0].path) for job in jobs(root, filter_file=tmp_path / "filter.json")]
    assert found
    assert sorted(found) == sorted(expected)


def test_filter_does_not_change_the_default_set(tmp_path, caplog):
    touch(tmp_path, "T1w", "T2w")
    (tmp_path / "filter.json").write_text('{"T1w": {"acq": "mprage"}}')
    assert names(tmp_path, filter_file=tmp_path / "filter.json") == []
    assert "no T1w scan that the filter file accepts" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"t1": {}}', "unknown key 't1'"),
        ('{"t1w": "mprage"}', "expected a query"),
        ('{"t1w": {"aquisition": "x"}}', "Did you mean 'acquisition'"),
        ('{"t1w": {"run": {"a": 1}}}', "expected a label"),
        ('{"t1w": {"session": "(", "regex_search": true}}', "not a regular expression"),
    ],
)
def test_bad_filter_is_refused(tmp_path, content, cause):
    touch(tmp_path, "T1w")
    (tmp_path / "filter.json").write_text(content)
    with pytest.raises(InputError, match=rf"filter\.json.*{cause}"):
        names(tmp_path, filter_file=tmp_path / "filter.json")


def test_a_list_of_sessions_holds_at_both_levels(tmp_path, monkeypatch, capsys):
    fake_cli.install(monkeypatch.setattr)
    study = Study(tmp_path, *(f"sub-{subject}_ses-{n}_T1w" for subject in "ab" for n in ("01", "02")))
    (kept := tmp_path / "kept.tsv").write_text("participant_id\tsession_id\nsub-a\tses-01\nsub-b\tses-02\n")
    assert study.run("participant", "--participant-label", kept) == 0
    assert [path.name for path in sorted(study.output.glob("sub-*/ses-*"))] == ["ses-01", "ses-02"]
    kept.write_text("participant_id\tsession_id\nsub-a\tses-01\nsub-b\tses-01\n")
    assert study.run("group", "--participant-label", kept) == 0
    assert [row["participant_id"] for row in study.table("volumes")] == ["sub-a"]
    assert study.problems() == [("sub-b", "missing")]
    kept.write_text("participant_id\tsession_id\nsub-a\t1\n")
    assert study.run("group", "--participant-label", kept) == 18
    assert "It has ses-01, ses-02." in capsys.readouterr().err
