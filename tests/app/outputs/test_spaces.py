"""Outputs in MNI space, from a fake head, its known warp and a known bridge."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from bids_fil.app.participant import labeller
from bids_fil.image.resample import grid_points
from tests import fake_cli
from tests.fakes import TO_TEMPLATE, across_fake_bridge, fake_bridge, fake_head, fake_model
from tests.runs import REPOSITORY, contents, stamps
from tests.study import Study, true_labels
from tests.validator import validator_issues

MNI = "MNI152NLin2009cAsym"
SPACES = "--output-spaces", MNI
NATIVE = "sub-01_atlas-fake_desc-T1w_dseg.nii.gz"
WARPED = f"sub-01_space-{MNI}_atlas-fake_res-2_desc-T1wWarped_dseg.nii.gz"
RECIPES = re.findall("```python\n(.*?)```", (REPOSITORY / "docs/spaces.md").read_text("utf-8"), re.DOTALL)


@pytest.fixture
def study(tmp_path, monkeypatch):
    fake_cli.install(monkeypatch.setattr)
    return Study(tmp_path, "sub-01_T1w")


def only(study, pattern):
    (path,) = study.output.glob(f"sub-01/anat/{pattern}")
    return path


def voxels(study, pattern):
    return nib.load(only(study, pattern)).get_fdata()


def expected_labels(resolution=2):
    """The spheres of `fake_head`, at the points that the two known warps lead to."""
    grid = fake_bridge().grids[resolution]
    points = nib.affines.apply_affine(np.linalg.inv(TO_TEMPLATE), across_fake_bridge(grid_points(grid)))
    radii, right = np.linalg.norm(points, axis=1), points[:, 0] > 0
    labels = np.select([radii < 30, radii < 60], [np.where(right, 11, 4), np.where(right, 301, 100)])
    clear = (np.abs(radii - 30) > 3.5) & (np.abs(radii - 60) > 3.5) & (np.abs(points[:, 0]) > 0.5)
    return labels.reshape(grid.shape), clear.reshape(grid.shape)


def test_every_image_lies_on_the_grid_of_its_resolution_and_where_the_warps_lead(study):
    assert study.run("participant", *SPACES, f"{MNI.lower()}:res-01") == 0
    for resolution, grid in fake_bridge().grids.items():
        images = list(
            map(nib.load, study.output.glob(f"sub-01/anat/*_space-{MNI}_*res-{resolution}_*.nii.gz"))
        )
        assert len(images) == 8
        for image in images:
            assert image.shape == grid.shape and image.header["sform_code"] == image.header["qform_code"] == 4
            np.testing.assert_allclose(image.affine, grid.affine)
        labels, clear = expected_labels(resolution)
        for pattern, expected in {
            "atlas-fake_res-?_*": labels,
            "res-?_label-brain_*": labels > 0,
            "seg-tissue_res-?_*": np.select([labels >= 100, labels > 0], [1, 2]),
        }.items():
            found = voxels(study, f"*_{pattern.replace('?', str(resolution))}.nii.gz")
            np.testing.assert_array_equal(found[clear], expected[clear])
        for tissue, where in ("GM", labels >= 100), ("WM", np.isin(labels, (4, 11))):
            found = voxels(study, f"*res-{resolution}_label-{tissue}_desc-T1wWarped_*.nii.gz")
            assert found.max() <= 1 and ((found > 0.5) == where)[clear].all()
        scan = voxels(study, f"*res-{resolution}_desc-T1wWarpedCorrected_T1w.nii.gz")
        assert np.median(scan[labels == 301]) == pytest.approx(410 / 2, rel=0.03)
        modulated = voxels(study, f"*res-{resolution}_label-GM_desc-T1wWarpedModulated_probseg.nii.gz")
        native = voxels(study, "sub-01_label-GM_*.nii.gz").sum() * 4**3
        assert modulated.sum() * grid.voxel_volume == pytest.approx(native, rel=0.01)
    assert (study.output / "sub-01.html").read_text().count("Outlines of the MNI template") == 1
    assert not list(study.output.glob("sub-01/anat/sub-01_desc-T1wCorrected*"))


@pytest.mark.parametrize(
    "order", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, -1], [1, 1]]], ids=["RAS", "turned"]
)
def test_itk_gives_the_same_labels_from_the_saved_field(study, order):
    study.put_scan("sub-01_T1w", fake_head().as_reoriented(order))
    study.run("participant", *SPACES)
    field = sitk.ReadImage(only(study, f"*_from-T1w_to-{MNI}_*xfm.nii.gz"), sitk.sitkVectorFloat64)
    native, warped = (sitk.ReadImage(only(study, name)) for name in (NATIVE, WARPED))
    again = sitk.Resample(native, warped, sitk.DisplacementFieldTransform(field), sitk.sitkNearestNeighbor)
    ours, theirs = sitk.GetArrayFromImage(warped), sitk.GetArrayFromImage(again)
    assert (ours == theirs)[ours > 0].mean() > 0.995


def test_a_finished_folder_gains_only_what_it_lacks_and_keeps_it(study):
    study.run("participant", *SPACES)
    at_once = contents(study.output)
    shutil.rmtree(study.output)
    study.run("participant")
    before = stamps(study.output / "sub-01/anat")
    del before[NATIVE.replace(".nii.gz", ".json")]
    assert study.run("participant", *SPACES) == 0
    assert before.items() <= stamps(study.output / "sub-01/anat").items()
    assert contents(study.output) == at_once
    before = stamps(study.output)
    assert study.run("participant") == study.run("participant", *SPACES) == 0
    assert stamps(study.output) == before


def test_a_changed_scan_leaves_nothing_of_the_old_one_in_mni_space(study):
    study.run("participant", *SPACES)
    study.put_scan("sub-01_T1w", fake_head(radius=40))
    study.run("participant")
    assert not list(study.output.rglob(f"*{MNI}*"))


@pytest.mark.parametrize("first", ["participant", "group"])
def test_the_warped_map_follows_an_edit_or_is_gone_until_it_can(study, first):
    study.run("participant", *SPACES)
    before, image = voxels(study, WARPED), nib.load(path := only(study, NATIVE))
    data = np.asarray(image.dataobj)
    nib.Nifti1Image(np.where(data == 100, 4, data), image.affine).to_filename(path)
    edited = path.read_bytes()
    assert study.run(first) == 0
    assert (path.parent / WARPED).exists() == (first == "participant")
    assert study.run("participant") == 0 and path.read_bytes() == edited
    np.testing.assert_array_equal(voxels(study, WARPED), np.where(before == 100, 4, before))


def test_each_session_of_a_series_has_its_own(tmp_path, study):
    study = Study(tmp_path / "two", "sub-01_ses-1_T1w", "sub-01_ses-2_T1w")
    study.put_scan("sub-01_ses-2_T1w", fake_head(radius=50))
    assert study.run("participant", "--longitudinal", *SPACES) == 0
    first, second = map(nib.load, sorted(study.output.rglob("*_desc-T1wLongWarpedModulated_probseg.nii.gz")))
    assert second.get_fdata().sum() / first.get_fdata().sum() == pytest.approx((50 / 60) ** 3, rel=0.03)


def test_scans_in_other_spaces_share_a_valid_folder_with_the_warped_images(tmp_path, study):
    stems = "sub-01", "sub-01_space-ACPC", f"sub-01_space-{MNI}_res-2"
    study = Study(tmp_path / "derivative", *(f"{stem}_desc-preproc_T1w" for stem in stems))
    description = study.bids / "dataset_description.json"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"DatasetType": "derivative"}))
    for space in None, "ACPC", MNI:
        (query := tmp_path / "filter.json").write_text(json.dumps({"t1w": {"space": space}}))
        assert study.run("participant", *SPACES, "--bids-filter-file", query) == 0
    assert len(list(study.output.glob("sub-01/anat/*_atlas-fake_*dseg.nii.gz"))) == 6
    assert len(list(study.output.glob("sub-01/anat/*_xfm.nii.gz"))) == 6
    assert study.run("group") == 0
    assert study.problems() == [("sub-01", "copy"), ("sub-01", "resized")]
    assert len(study.table("volumes")) == 1
    assert validator_issues(study.output, "error") == []


def test_a_copy_of_the_folder_still_serves_as_a_reference(study):
    study.run("participant", *SPACES)
    shutil.copytree(study.output, study.reference)
    assert study.score() == 0 and study.problems() == []


@pytest.mark.parametrize("space", ["MNI152NLin6Asym", "T1w", f"{MNI}:res-3", f"{MNI}:res-native", ""])
def test_an_unknown_space_is_refused_with_those_that_there_are(study, capsys, space):
    assert study.run("participant", "--output-spaces", space) == 64
    assert f"{MNI}:res-1" in capsys.readouterr().err and not study.output.exists()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"template_digest": "learned"}, "template of its own"), ({"name": MNI}, "is called")],
)
def test_a_model_that_cannot_get_there_is_refused_before_any_work(study, monkeypatch, capsys, fields, cause):
    monkeypatch.setattr(labeller, "load_model", lambda folder: fake_model(**fields))
    assert study.run("participant", "--model", study.bids, *SPACES) == 64
    assert cause in capsys.readouterr().err and not study.output.exists()


def as_in_the_docs(study, monkeypatch):
    monkeypatch.chdir(root := study.bids.parent)
    study.bids, study.output = study.bids.rename(root / "raw"), root / "labels"
    assert study.run("participant", *SPACES) == 0


@pytest.mark.slow
def test_the_recipe_for_morphometry_finds_a_planted_loss(tmp_path, study, monkeypatch):
    ages = 20, 28, 35, 44, 52, 61, 70, 79
    study, rng = Study(tmp_path / "many", *(f"sub-{age}_T1w" for age in ages)), np.random.default_rng(0)
    (study.bids / "participants.tsv").write_text(
        "participant_id\tage\n" + "".join(f"sub-{a}\t{a}\n" for a in ages)
    )
    for age in ages:
        data = np.asarray((head := fake_head()).dataobj).copy()
        chance = np.zeros(data.shape)
        chance[:20, :, 26:], chance[..., :14] = age / 100, rng.random()  # the left top; the bottom
        lost = rng.random(data.shape) < chance
        study.put_scan(f"sub-{age}_T1w", nib.Nifti1Image(data * ~lost, head.affine))
    as_in_the_docs(study, monkeypatch)
    exec(RECIPES[0], {})
    image = nib.load("age_z.nii.gz")
    found = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() < 0))
    x, _, z = nib.affines.apply_affine(np.linalg.inv(TO_TEMPLATE), across_fake_bridge(found)).T
    assert len(found) > 20 and ((x < 8) & (z > 16)).mean() > 0.8


def test_the_recipe_for_an_atlas_brings_it_onto_the_scan(study, monkeypatch):
    as_in_the_docs(study, monkeypatch)
    atlas = nib.Nifti1Image(expected_labels(1)[0].astype(np.int16), fake_bridge().grids[1].affine)
    atlas.to_filename("atlas.nii.gz")
    exec(RECIPES[1], {})
    found, truth = nib.load("sub-01_atlas.nii.gz").get_fdata(), true_labels().get_fdata()
    assert (found == truth)[(found > 0) | (truth > 0)].mean() > 0.85
