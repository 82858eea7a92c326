import base64
import io
from dataclasses import replace
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from PIL import Image, ImageColor

from bids_fil.io.read import read_scan
from bids_fil.report.figure import PIXELS, draw_labelling
from tests.fakes import LOOKUP, fake_head, fake_labelling

SVG = "{http://www.w3.org/2000/svg}"


def region_tile(labelling, row, column):
    """Return a tile's pixels, and the texts at its left and right edges."""
    panel = ElementTree.fromstring(draw_labelling(labelling)).find(f"{SVG}g")
    jpeg = base64.b64decode(panel.find(f"{SVG}image").get("href").partition(",")[2])
    picture = np.asarray(Image.open(io.BytesIO(jpeg)), float)
    marks = panel.find(f"{SVG}g[@transform='translate({column * PIXELS} {row * PIXELS})']")
    texts = [mark.text for mark in sorted(marks, key=lambda mark: float(mark.get("x")))]
    return picture[row * PIXELS :, column * PIXELS :][:PIXELS, :PIXELS], texts


def pixels_of(tile, region):
    return np.argwhere(np.linalg.norm(tile - ImageColor.getrgb(region.color), axis=2) < 45)


@pytest.mark.parametrize("order", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, -1], [1, 1]]])
@pytest.mark.parametrize("row", [0, 1], ids=["axial", "coronal"])
def test_the_left_is_drawn_where_it_is_marked(order, row):
    tile, marks = region_tile(fake_labelling([read_scan(fake_head().as_reoriented(order))]), row, 1)
    left, right = (pixels_of(tile, region)[:, 1] for region in LOOKUP.regions[2:])
    assert marks == ["L", "R"]
    assert np.percentile(left, 90) < PIXELS / 2 + 2
    assert np.percentile(right, 10) > PIXELS / 2 - 2


def test_a_sagittal_tile_shows_the_hemisphere_that_it_names():
    tile, marks = region_tile(fake_labelling([read_scan(fake_head())]), 2, 0)
    left, right = (len(pixels_of(tile, region)) for region in LOOKUP.regions[2:])
    assert marks == ["P", "left", "A"]
    assert left > 100 > 10 * right


def test_up_is_up():
    head = fake_head()
    head.dataobj[:20, :, 20:] += 100 * (
        head.dataobj[:20, :, 20:] >= 300
    )  # the left shell keeps its lower half
    tile, _ = region_tile(fake_labelling([read_scan(head)]), 1, 1)
    assert np.percentile(pixels_of(tile, LOOKUP.regions[2])[:, 0], 10) > PIXELS / 2 - 5


def test_a_sphere_in_thick_oblique_slices_is_round():
    head = fake_head().slicer[:, :, 1::2]
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(x=0.4))
    tile, _ = region_tile(
        fake_labelling([read_scan(nib.Nifti1Image(head.dataobj, turn @ head.affine))]), 1, 1
    )
    height, width = np.ptp(np.vstack([pixels_of(tile, region) for region in LOOKUP.regions[2:]]), axis=0)
    assert height == pytest.approx(width, rel=0.08)


def test_a_labelling_without_regions_still_shows_its_scan():
    labelling = fake_labelling([read_scan(fake_head())])
    empty = replace(labelling.parcellation, label_map=0 * labelling.label_map)
    labelling.scan.volume.data[:10] = np.nan
    tile, _ = region_tile(replace(labelling, parcellation=empty), 0, 1)
    assert tile.max() > 150
    assert np.ptp(tile, axis=2).max() < 5
