import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_fil.image.grid import Grid, Volume, transform_points
from bids_fil.model.lookup import LookupTable, Region
from bids_fil.report.picture import draw_picture, drawn_from
from bids_fil.report.slices import AXIAL
from bids_fil.report.upright import Cut, Head

LOOKUP = LookupTable(
    regions=[
        Region(index=1, name="Left Hippocampus", color="#cc3311", mirror=2),
        Region(index=2, name="Right Hippocampus", color="#0077bb", mirror=1),
        Region(index=3, name="Rest", color="#009988", mirror=3),
    ]
)
SHAPE = (64, 64, 64)
AFFINE = nib.affines.from_matvec(3 * np.eye(3), [-94.5] * 3)
POINTS = transform_points(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
LABELS = np.select(
    [
        np.linalg.norm(POINTS - [-27, -5, -15], axis=-1) < 9,
        np.linalg.norm(POINTS - [27, -5, -15], axis=-1) < 9,
        np.linalg.norm(POINTS / [65, 85, 55], axis=-1) < 1,
    ],
    [1, 2, 3],
).astype(np.int16)


def axial_slice(labels, affine):
    grid = Grid(SHAPE, affine)
    head = Head.find(Volume(labels, grid), labels > 0, LOOKUP)
    return Cut(grid, head, AXIAL, head.hippocampi.mean(axis=0), 200, 100).labels(labels)


@pytest.mark.parametrize("seed", range(4))
def test_the_slices_are_the_same_however_the_head_lay_and_is_stored(seed):
    rng = np.random.default_rng(seed)
    motion = nib.affines.from_matvec(
        nib.eulerangles.euler2mat(*rng.uniform(-0.4, 0.4, 3)), rng.normal(0, 90, 3)
    )
    stored = nib.Nifti1Image(LABELS, motion @ AFFINE).as_reoriented(
        np.c_[rng.permutation(3), rng.choice([-1, 1], 3)]
    )
    upright, turned = axial_slice(LABELS, AFFINE), axial_slice(np.asarray(stored.dataobj), stored.affine)
    assert np.mean(upright == turned) > 0.99
    assert np.nonzero(turned == 1)[1].max() < 50 < np.nonzero(turned == 2)[1].min()


def test_a_cut_interpolates_linearly():
    grid, data = Grid(SHAPE, AFFINE), np.random.default_rng(0).normal(size=SHAPE)
    head = Head.find(Volume(LABELS, grid), LABELS > 0, LOOKUP)
    across, up = np.meshgrid(np.arange(-19.5, 20), np.arange(19.5, -20, -1))
    voxels = transform_points(grid.inverse, np.stack([across, up, 0 * up + 7], -1) @ head.axes)
    expected = ndimage.map_coordinates(data, np.moveaxis(voxels, -1, 0), order=1)
    assert Cut(grid, head, AXIAL, np.array([0, 0, 7]), 40, 40).values(data) == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("labels", [LABELS, 0 * LABELS], ids=["whole", "erased"])
def test_even_pure_noise_makes_a_small_picture_that_names_its_map(labels):
    noise = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
    tissue = (labels > 0).astype(np.uint8)
    picture = draw_picture(
        Volume(noise, Grid(SHAPE, AFFINE)), LOOKUP, labels, tissue, stripped=False, digest="f0"
    )
    assert len(picture) < 150_000
    assert drawn_from(picture.encode()) == "f0"
