"""Repeating a command, after a run that ended well or badly."""

import errno
import os
import shutil
import signal
from pathlib import Path

import nibabel as nib
import pytest

from bids_fil.app.outputs.records import read_subject
from tests.fakes import fake_head, write_dataset
from tests.runs import contents, finish, labels, run, stamps, start, t1w


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """A dataset of two subjects, and the output of one run."""
    folder = tmp_path_factory.mktemp("undisturbed")
    assert run(write_dataset(folder / "raw", t1w("01"), t1w("02")), folder / "out") == 0
    return folder / "raw", folder / "out"


@pytest.fixture
def study(undisturbed, tmp_path):
    """A copy of both, with other paths and times."""
    return [shutil.copytree(one, tmp_path / one.name, copy_function=shutil.copy) for one in undisturbed]


def relabelled(raw, out, *options):
    """Run again, and return the subjects whose labels were written."""
    before = stamps(out)
    assert run(raw, out, *options) == 0
    return [one for one in ("01", "02") if stamps(out)[labels(one)] != before.get(labels(one))]


def test_finished_run_writes_nothing(undisturbed):
    before = stamps(undisturbed[1])
    assert run(*undisturbed) == 0
    assert stamps(undisturbed[1]) == before


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], []),
        (["--nprocs", "1"], []),
        (["--refinements", "0"], ["01", "02"]),
        (["--overwrite", "--participant-label", "02"], ["02"]),
    ],
)
def test_only_options_that_matter_cause_work(study, options, expected):
    assert relabelled(*study, *options) == expected


def test_changed_scan_is_noticed_whatever_its_time(study):
    raw, out = study
    former = (raw / t1w("01")).stat()
    fake_head(radius=40).to_filename(raw / t1w("01"))
    os.utime(raw / t1w("01"), ns=(former.st_atime_ns, former.st_mtime_ns))
    assert relabelled(raw, out) == ["01"]
    assert ((nib.load(out / labels("01")).get_fdata() > 0) == (fake_head(40).get_fdata() > 99)).all()


def written(raw, out, *options):
    """Run again, and return the names of the files that were written."""
    before = stamps(out)
    assert run(raw, out, *options) == 0
    return {Path(name).name for name, stamp in stamps(out).items() if stamp != before.get(name)}


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("lost", ["sub-02/anat/*GM*.nii.gz", "sub-02/anat/*.tsv", "sub-02/figures/*dseg.svg"])
def test_lost_or_cut_file_comes_back(undisturbed, study, lost, cut):
    (path,) = study[1].glob(lost)
    path.write_bytes(path.read_bytes()[:-30]) if cut else path.unlink()
    assert relabelled(*study) == []
    assert contents(study[1] / "sub-02") == contents(undisturbed[1] / "sub-02")


def test_lost_page_comes_back_alone(study):
    (study[1] / "sub-02.html").unlink()
    assert {name for name in written(*study) if name.startswith("sub-")} == {"sub-02.html"}


def test_further_outputs_add_up_until_they_are_stale(study):
    raw, out = study
    one = ("--participant-label", "01")
    assert relabelled(raw, out, *one, "--save", "confidence") == []
    assert relabelled(raw, out, *one, "--save", "corrected") == []
    assert not written(raw, out, *one, "--save", "confidence")
    assert len(list(out.rglob("*T1wCo*.nii.gz"))) == 2
    assert relabelled(raw, out, *one, "--refinements", "2") == ["01"]
    assert not list(out.rglob("*T1wCo*"))


def test_failure_replaces_stale_labels_until_the_scan_is_mended(study):
    raw, out = study
    (raw / t1w("01")).write_bytes(b"")
    assert run(raw, out) == 65
    assert list(contents(out / "sub-01")) == ["log/sub-01_desc-T1w_failure.json"]
    fake_head().to_filename(raw / t1w("01"))
    assert relabelled(raw, out) == ["01"]
    assert not read_subject(out, "01").failures


def test_failure_is_forgotten_with_its_scan(study):
    raw, out = study
    (raw / t1w("01")).write_bytes(b"")
    run(raw, out)
    (raw / t1w("01")).unlink()
    assert run(raw, out) == 0
    assert not read_subject(out, "01").failures
    assert not (out / "sub-01.html").exists()


def test_results_survive_datalad_drop(study):
    raw, out = study
    (raw / t1w("01")).unlink()
    (raw / t1w("01")).symlink_to("../../.git/annex/objects/absent.nii.gz")
    assert relabelled(raw, out) == []
    for repeat in (["--overwrite"], ["--refinements", "0"]):
        assert run(raw, out, *repeat) == 65
        assert read_subject(out, "01").finished


def test_results_survive_a_scan_that_cannot_be_read_for_now(undisturbed, study, monkeypatch):
    raw, out = study
    open_file = Path.open

    def failing(path, *args, **settings):
        if path == raw / t1w("01"):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return open_file(path, *args, **settings)

    monkeypatch.setattr(Path, "open", failing)
    assert run(raw, out) == 65
    assert contents(out / "sub-01") == contents(undisturbed[1] / "sub-01")


def test_results_survive_a_disk_error_that_pathlib_swallows(undisturbed, study, monkeypatch, capsys):
    raw, out = study
    stat = os.stat

    def failing(path, **settings):
        if path == raw / t1w("01"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return stat(path, **settings)

    monkeypatch.setattr(os, "stat", failing)
    for name, function in (
        ("exists", os.path.exists),
        ("is_dir", os.path.isdir),
        ("is_symlink", os.path.islink),
    ):
        monkeypatch.setattr(Path, name, lambda path, function=function: function(path))  # as in Python 3.14
    assert run(raw, out) == 65
    assert "Input/output error" in capsys.readouterr().err
    assert contents(out / "sub-01") == contents(undisturbed[1] / "sub-01")


def test_results_survive_a_repeat_with_too_little_memory(undisturbed, study):
    assert run(*study, "--overwrite", "--mem-gb", "0.1") == 65
    assert contents(study[1] / "sub-01") == contents(undisturbed[1] / "sub-01")


def test_full_disk_at_each_file_is_survived(undisturbed, tmp_path, monkeypatch, capsys):
    """Each attempt gets one file further than the one before."""
    raw, out, room = undisturbed[0], tmp_path / "out", 0

    def fsync(descriptor):
        nonlocal room
        room -= 1
        if room < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr("bids_fil.app.outputs.catalogue.draw_labelling", lambda labelling: "<svg/>")
    one = ("--participant-label", "01")
    for attempt in range(30):
        room = attempt
        if (code := run(raw, out, *one)) == 0:
            break
        assert code == 74
        assert "No space left on device" in capsys.readouterr().err
        assert not list(out.rglob("*.part"))
    assert attempt > 10
    assert contents(out / "sub-01/anat") == contents(undisturbed[1] / "sub-01/anat")


@pytest.mark.parametrize(("fatal_write", "finished"), [(2, []), (34, ["01"])])
def test_run_resumes_after_sigkill(undisturbed, tmp_path, fatal_write, finished):
    raw, out, expected = undisturbed[0], tmp_path / "out", contents(undisturbed[1])
    assert finish(start(raw, out, FAKE_KILL_AT_WRITE=str(fatal_write)))[0] == -signal.SIGKILL
    assert all(data == expected[name] for name, data in contents(out).items() if not name.endswith(".part"))
    assert relabelled(raw, out) == [one for one in ("01", "02") if one not in finished]
    assert contents(out) == expected


def test_sigterm_stops_cleanly(undisturbed, tmp_path):
    process = start(undisturbed[0], tmp_path, FAKE_HANG="sub-02")
    assert any("Hanging" in line for line in process.stderr)
    process.terminate()
    code, log = finish(process)
    assert (code, log.split(maxsplit=3)[3]) == (
        143,
        "Stopped by SIGTERM. The same command continues from here.\n",
    )
    assert contents(tmp_path) == {k: v for k, v in contents(undisturbed[1]).items() if "sub-02" not in k}


def test_a_signal_during_a_run_for_further_outputs_costs_no_finished_file(undisturbed, study):
    def interrupted(*args, **settings):
        signal.raise_signal(signal.SIGTERM)

    assert run(*study, "--save", "confidence", label_scans=interrupted) == 143
    assert contents(study[1] / "sub-01") == contents(undisturbed[1] / "sub-01")


def test_signal_that_compiled_code_disguises_is_no_failure(undisturbed, tmp_path):
    def disguising(*args, **settings):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            raise SystemError("returned a result with an exception set") from error

    assert run(undisturbed[0], tmp_path, label_scans=disguising) == 130
    assert not list(tmp_path.glob("sub-*"))


def test_shards_at_once_equal_one_run(undisturbed, tmp_path):
    processes = [start(undisturbed[0], tmp_path / "out", "--shard", f"{part}/2") for part in (1, 2)]
    assert [finish(process)[0] for process in processes] == [0, 0]
    assert contents(tmp_path / "out") == contents(undisturbed[1])
