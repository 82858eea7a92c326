"""What release 0.3.0 stored still opens, whole. README.md says what the files are."""

import csv
import shutil
from pathlib import Path

import nibabel as nib
import pytest

import bids_fil
from bids_fil.cli import main
from tests.dice import dice
from tests.runs import contents

RELEASED = Path(__file__).parent / "0.3.0"
FINGERPRINT = "b3e54576ef3b36a39dc406126afc52b1d663be2fa26e9d0b74b593eb075a30e5"


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(RELEASED / "labels", tmp_path / "labels")


def test_a_model_keeps_its_fingerprint_through_loading_and_saving(tmp_path):
    model = bids_fil.load_model(RELEASED / "model")
    model.save(tmp_path)
    assert model.fingerprint == bids_fil.load_model(tmp_path).fingerprint == FINGERPRINT
    assert model.name == "hippocampi"


def test_a_model_labels_as_it_did():
    result = bids_fil.label(RELEASED / "raw/sub-01/anat/sub-01_T1w.nii.gz", RELEASED / "model")
    assert dice(nib.load(RELEASED / "hippocampi_dseg.nii.gz"), result.labels) > 0.93


def test_the_group_level_gives_the_tables_that_it_gave(output):
    shutil.rmtree(output / "group")
    reference = RELEASED / "raw/derivatives/truth"
    assert main([str(RELEASED / "raw"), str(output), "group", "--reference", str(reference)]) == 0
    tables = list((RELEASED / "labels/group").glob("*.tsv"))
    assert len(tables) == 8
    for path in tables:
        for was, now in zip(table(path), table(output / "group" / path.name), strict=True):
            assert was.items() <= now.items(), path.name
    files = contents(output / "sub-01")
    assert files.pop("figures/sub-01_desc-T1w_review.svg").startswith(b"<svg")
    assert files == contents(RELEASED / "labels/sub-01")


@pytest.mark.slow
def test_the_participant_level_runs_into_the_folder_and_keeps_its_file_names(output):
    assert main([str(RELEASED / "raw"), str(output), "participant", "--save", "confidence"]) == 65  # sub-02
    assert contents(RELEASED / "labels").keys() <= contents(output).keys()
    (volumes,) = output.glob("sub-01/anat/*_dseg.tsv")
    assert list(table(volumes)[0])[:3] == ["index", "name", "volume_mm3"]
