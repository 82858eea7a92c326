import json
import os
import shlex
import subprocess
import sys

import boutiques
import pytest

from bids_fil.cli import main
from bids_fil.cli.arguments import parse_options
from bids_fil.cli.descriptor import build_descriptor
from bids_fil.cli.parser import build_parser
from tests.fakes import write_dataset
from tests.runs import REPOSITORY, TOOLS, labels, run, t1w

DESCRIPTOR = REPOSITORY / "descriptor.json"


def test_descriptor_is_up_to_date():
    refresh = "run: bids-fil --bids-exec-spec > descriptor.json"
    assert json.loads(DESCRIPTOR.read_text()) == build_descriptor(), refresh


def test_descriptor_is_valid():
    boutiques.validate(str(DESCRIPTOR))


def test_descriptor_has_every_option_in_its_present_spelling():
    flags = {flag for action in build_parser()._actions for flag in action.option_strings}
    described = {one.get("command-line-flag") for one in json.loads(DESCRIPTOR.read_text())["inputs"]}
    present = {flag for flag in flags if flag.startswith("--") and "_" not in flag}
    assert described - {None} == present - {"--subject-label", "--bids-exec-spec"}


def test_the_command_prints_its_descriptor_as_the_execution_specification_asks(capsys):
    assert main(["--bids-exec-spec"]) == 0
    descriptor = json.loads(capsys.readouterr().out)
    assert descriptor == build_descriptor()
    assert descriptor["custom"]["BIDSAppSpecVersion"]
    saved = [
        one
        for one in descriptor["output-files"]
        if one["id"] not in descriptor["custom"]["cbrain:ignore_outputs"]
    ]
    assert [one["path-template"] for one in saved] == ["[OutputLocation]"]


@pytest.mark.parametrize(
    ("image", "kind"), [("lab/bids-fil:1", "docker"), ("/sw/bids-fil.sif", "singularity")]
)
def test_a_site_gets_a_valid_descriptor_for_its_image(capsys, image, kind):
    assert main(["--bids-exec-spec", image]) == 0
    text = capsys.readouterr().out
    boutiques.validate(text)
    assert json.loads(text)["container-image"] == {"type": kind, "image": image}
    assert main(["--bids-exec-spec", "image; reboot"]) == 64


def test_under_that_descriptor_an_output_that_is_not_mounted_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BIDS_FIL_OUTPUT_IS_MOUNTED", "1")
    assert run(write_dataset(tmp_path, t1w("01")), "/nowhere/labels") == 73
    assert "would be lost" in capsys.readouterr().err


def test_parser_understands_the_command_that_boutiques_builds(tmp_path):
    awkward = tmp_path / "it's $HOME; a folder"
    awkward.mkdir()
    invocation = {
        "InputDataset": str(awkward),
        "OutputLocation": str(tmp_path / "out"),
        "AnalysisLevel": "group",
        "SubjectLabel": ["01", "02"],
        "Contrasts": ["T1w", "T2w+PDw"],
        "MemGb": 7.5,
        "Overwrite": False,
        "Reference": str(awkward),
        "Train": "mine",
        "Components": 0,
        "NoLearnTemplate": True,
    }
    simulated = boutiques.execute("simulate", str(DESCRIPTOR), "-i", json.dumps(invocation))
    options = parse_options(shlex.split(simulated.shell_command)[1:])
    assert (options.bids_dir, options.reference, options.train) == (awkward, awkward, "mine")
    assert (options.participants, options.contrasts) == (("01", "02"), (("T1w",), ("T2w", "PDw")))
    assert (options.mem_gb, options.overwrite) == (7.5, False)
    assert options.setting_overrides == {"components": 0, "learn_template": False}


def test_bosh_launches_the_participant_level(tmp_path):
    command = tmp_path / "bids-fil"
    command.write_text(
        f'#!/bin/sh\ncd {shlex.quote(str(REPOSITORY))}\n{shlex.quote(sys.executable)} -m tests.fake_cli "$@"'
    )
    command.chmod(0o755)
    raw, out = write_dataset(tmp_path / "raw", t1w("01")), tmp_path / "out"
    invocation = {"InputDataset": str(raw), "OutputLocation": str(out), "AnalysisLevel": "participant"}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    launch = [TOOLS / "bosh", "exec", "launch", "--no-container", "--skip-data-collection"]
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "HOME": str(tmp_path)}
    report = subprocess.check_output(
        [*launch, DESCRIPTOR, "invocation.json"], cwd=tmp_path, env=environment, text=True
    )
    assert (out / labels("01")).exists()
    assert "sub-01.html" in report.partition("Output files")[2].partition("Missing files")[0]
