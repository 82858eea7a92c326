import os
import pty
import subprocess
import sys

import pytest

from bids_fil import __version__
from bids_fil.cli import main
from bids_fil.cli.arguments import parse_options
from bids_fil.cli.parser import build_parser
from bids_fil.model.settings import TrainingSettings
from tests.fakes import write_dataset
from tests.runs import REPOSITORY, run, t1w


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "bad.json").write_text("{")
    return write_dataset(tmp_path / "raw", t1w("01"))


def parse(line):
    return parse_options(f"raw out {line}".split())


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("", 64, "required"),
        ("raw out", 64, "required"),
        ("raw out session", 17, "unknown analysis level 'session'"),
        ("raw out participant --overwr", 64, "unrecognized"),
        ("raw out participant --nprocs 0", 64, "--nprocs"),
        ("raw out participant --mem-gb nan", 64, "finite"),
        ("raw out participant --refinements 1.5", 64, "integer"),
        ("raw out participant --shard 0/3", 64, "from 1 to N"),
        ("raw out participant --shard 4/3", 64, "from 1 to N"),
        ("raw out participant --contrasts T1w+bold", 64, "unknown contrast 'bold'"),
        ("raw out participant --contrasts PD+PDw", 64, "twice"),
        ("raw out participant --participant-label ../01", 64, "letters and digits"),
        ("raw out participant --save all", 64, "confidence"),
        ("raw out participant --work-dir=", 64, "empty"),
        ("raw out participant --reference raw", 64, "group level"),
        ("raw out group --shard 1/2", 64, "participant level"),
        ("raw out group --train mine", 64, "--reference"),
        ("raw out group --reference raw --train ../mine", 64, "letters and digits"),
        ("raw out group --reference raw --components 4", 64, "without --train"),
        ("raw out group --reference raw --train mine --components -1", 64, "--components"),
        ("absent out participant", 66, "absent"),
        ("raw out participant --model absent", 66, "--model"),
        ("raw out participant --bids-filter-file absent", 66, "--bids-filter-file"),
        ("raw out group --reference absent", 66, "--reference"),
        ("bad.json out participant", 16, "folder"),
    ],
)
def test_bad_arguments(raw, capsys, line, code, cause):
    assert main(line.split()) == code
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dataset", "line", "code"),
    [
        ("empty", "", 16),
        ("empty", "--skip-bids-validation", 18),
        ("raw", "--participant-label 01 02", 18),
        ("raw", "--session-label 1", 18),
        ("raw", "--contrasts FLAIR", 18),
        ("raw", "--bids-filter-file bad.json", 65),
        ("raw", "--shard 2/2", 0),
    ],
)
def test_run_with_nothing_to_do_says_why_and_writes_nothing(raw, capsys, dataset, line, code):
    assert run(dataset, "out", "-q", *line.split()) == code
    log = capsys.readouterr().err
    assert log
    assert "Traceback" not in log
    assert not (raw.parent / "out").exists()


def test_old_spellings_and_prefixes(raw):
    old = parse(
        "participant --participant_label sub-01/ 02 01 --session_label ses-a --skip_bids_validator --n_cpus 3"
    )
    assert old == parse(
        "participant --participant-label 01 02 --session-label a --skip-bids-validation --nprocs 3"
    )
    assert (old.participants, old.sessions, old.skip_validation, old.nprocs) == (
        ("01", "02"),
        ("a",),
        True,
        3,
    )


def test_only_the_training_flags_that_are_given_override(raw):
    train = "group --reference raw --train mine"
    assert parse(train).setting_overrides == {}
    given = parse(f"{train} --components 0 --wishart-dof 2.5 --no-learn-template")
    assert given.setting_overrides == {"components": 0, "wishart_dof": 2.5, "learn_template": False}


def test_help_names_every_training_setting(capsys):
    assert main(["--help"]) == 0
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')}" in text for name in TrainingSettings.model_fields)


def test_manual_names_every_option():
    manual = (REPOSITORY / "docs/usage.md").read_text()
    actions = [action for action in build_parser()._actions if not action.dest.startswith("setting_")]
    assert [flag for action in actions for flag in action.option_strings if f"`{flag}" not in manual] == []


def test_version_needs_no_heavy_import():
    command = [sys.executable, "-X", "importtime", "-m", "bids_fil", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"bids-fil {__version__}\n"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "numba", "nibabel", "bids", "rich"}


def test_log_is_plain_lines_off_a_terminal(raw, capsys):
    assert run(raw, "out") == 0
    log = capsys.readouterr().err
    assert log.count("sub-01_desc-T1w: Decoding\n") == 1
    assert not {"\x1b", "\r"} & set(log)


def test_terminal_gets_a_bar_and_file_names_stay_text(raw, monkeypatch):
    (raw / "sub-01/anat/[bold]scan.nii").touch()
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    os.set_blocking(theirs, False)  # nobody reads during the run, so a full buffer must fail and not hang
    with os.fdopen(theirs, "w") as terminal, os.fdopen(ours, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        assert run(raw, "out") == 0
        shown = screen.read(2**16).decode(errors="ignore")
    assert "Starting" in shown
    assert "Warning: sub-01/anat/[bold]scan.nii: passed over" in shown
