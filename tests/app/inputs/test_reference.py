import json

import pytest

from bids_fil.app.inputs.reference import Reference
from bids_fil.errors import InputError


def folder(root, *maps, tables=("dseg.tsv",)):
    (root / "sub-1" / "anat").mkdir(parents=True)
    for name in maps:
        (root / "sub-1" / "anat" / name).touch()
    for name in tables:
        (root / name).write_text("index\tname\n1\tPons\n")
    return root


def scan(**entities):
    return (("sub", "1"), *entities.items())


@pytest.mark.parametrize(
    ("name", "scans", "expected"),
    [
        ("sub-1_desc-manual_dseg.nii", [scan(acq="x"), scan()], scan()),
        ("sub-1_dseg.nii.gz", [scan(acq="x")], scan(acq="x")),
        ("sub-1_run-01_dseg.nii.gz", [scan(run="1"), scan(run="10")], scan(run="1")),
        ("sub-1_space-T1w_dseg.nii.gz", [scan()], scan()),
        ("sub-1_space-MNI305_dseg.nii.gz", [scan()], None),
        ("sub-1_ses-b_dseg.nii.gz", [scan(ses="a")], None),
    ],
)
def test_a_map_belongs_to_the_scan_with_its_entities(tmp_path, name, scans, expected):
    (manual,) = Reference(folder(tmp_path, name, f"._{name}", "sub-1_dseg.json")).maps("1")
    assert manual.scan_among(scans) == expected


def test_a_map_that_fits_two_scans_is_refused(tmp_path):
    (manual,) = Reference(folder(tmp_path, "sub-1_dseg.nii.gz")).maps("1")
    with pytest.raises(InputError, match="sub-1_run-1 or to sub-1_run-2"):
        manual.scan_among([scan(run="1"), scan(run="2")])


def test_our_own_output_is_a_reference_without_its_tissue_maps(tmp_path):
    maps = ("sub-1_atlas-x_desc-T1w_dseg.nii.gz", "sub-1_seg-tissue_desc-T1w_dseg.nii.gz")
    reference = Reference(folder(tmp_path, *maps, tables=("atlas-x_dseg.tsv", "seg-tissue_dseg.tsv")))
    assert [manual.name for manual in reference.maps("1")] == [maps[0]]


@pytest.mark.parametrize(
    ("maps", "tables", "message"),
    [
        (["sub-1_dseg.nii.gz"], [], "no lookup table"),
        (["sub-1_dseg.nii.gz"], ["atlas-a_dseg.tsv", "atlas-b_dseg.tsv"], "several lookup tables"),
        (["sub-1_mask.nii.gz"], ["dseg.tsv"], "no label map"),
    ],
)
def test_a_folder_that_is_no_reference_is_refused(tmp_path, maps, tables, message):
    with pytest.raises(InputError, match=message):
        Reference(folder(tmp_path, *maps, tables=tables))


def test_the_terms_come_from_the_description(tmp_path):
    reference = Reference(folder(tmp_path, "sub-1_dseg.nii.gz"))
    assert reference.terms() == ("n/a", "")
    description = {
        "Name": "Pons maps",
        "license": "CC0",
        "Authors": ["A", "B"],
        "HowToAcknowledge": "Cite us.",
    }
    (tmp_path / "dataset_description.json").write_text(json.dumps(description), encoding="utf-16")
    assert reference.terms() == ("CC0", "Trained on Pons maps. Authors: A, B. Cite us.")
