"""Against geometry: folded phantoms, and flat layers with what can lie beside a cortex."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.phantoms import FLAIR, LOOKUP, T1W, T2W, Phantom, measured
from bids_fil.image.grid import Grid, Volume
from bids_fil.labelling.cortex import Anatomy, Cortex
from bids_fil.measures.cortex.find import as_edited, with_ribbon
from bids_fil.measures.cortex.regions import thickness_map

WHITE, GREY, FLUID = T1W
SIDE, MARGIN = 30, 10
MIDDLE = (slice(MARGIN + 7, MARGIN + SIDE - 7),) * 2  # clear of the layers' rim


def layers(*stack):
    """Flat layers of (mm, intensity, anatomy, label) upon a ventricle. The labels cover their middle."""
    stack = [(4, FLUID, Anatomy.VENTRICLE, 0), *stack]
    fine = np.repeat([layer[1:] for layer in stack], [round(10 * layer[0]) for layer in stack], axis=0)
    fine = np.pad(fine, [(0, -len(fine) % 10), (0, 0)], "edge")
    intensity = ndimage.gaussian_filter1d(fine[:, 0].astype(np.float32), 4).reshape(-1, 10).mean(axis=1)

    def volume(profile, fill=0):
        data = np.pad(np.tile(profile, (SIDE, SIDE, 1)), MARGIN, constant_values=fill)
        return Volume(data, Grid(data.shape, np.eye(4)))

    scan, anatomy, labels = (
        volume(intensity, FLUID),
        volume(fine[5::10, 1].astype(np.uint8)),
        volume(fine[5::10, 2]),
    )
    scan.data[:] += np.random.default_rng(0).normal(0, 1, scan.grid.shape)
    label_map = Volume(np.zeros_like(labels.data), labels.grid)
    label_map.data[MIDDLE] = labels.data[MIDDLE]
    return Cortex(scan, anatomy, Volume(anatomy.data < 0, scan.grid), None), label_map


def white(mm=8):
    return mm, WHITE, Anatomy.WHITE, 0


def cortex(mm, label=1, intensity=GREY):
    return mm, intensity, Anatomy.CORTEX, label


def outside(mm=4, intensity=FLUID):
    return mm, intensity, Anatomy.OUTSIDE, 0


@pytest.mark.parametrize(
    "phantom",
    [
        Phantom(1.5, 3),
        Phantom(2.5, 0),
        Phantom(3.5, 0.6, (1.2, 1.2, 1.2)),
        Phantom(2, 1, (0.8, 0.9, 1.25)),
        Phantom(2.5, 1, contrast=T2W, noise=2),
        Phantom(2.5, 3, contrast=FLAIR, noise=2),
    ],
    ids=["thin", "closed", "coarse", "uneven voxels", "T2w", "FLAIR"],
)
def test_a_folded_phantom_has_its_known_thickness_area_and_volume(phantom):
    found = measured(*phantom.images())
    assert found.thickness[1] == pytest.approx(phantom.thickness, abs=0.15)
    assert found.area[1] == pytest.approx(phantom.area, rel=0.03)
    assert found.grey_matter[1] == pytest.approx(phantom.volume, rel=0.06)


def test_a_mirror_image_in_other_units_gives_the_same_values():
    scene, label_map = Phantom(2, 0.6).images()

    def mirrored(volume):
        return Volume(np.ascontiguousarray(volume.data[::-1]), volume.grid)

    scan = mirrored(Volume(500 - 7 * scene.scan.data, scene.scan.grid))
    other = measured(replace(scene, scan=scan, anatomy=mirrored(scene.anatomy)), mirrored(label_map))
    for first, second in zip(measured(scene, label_map)[:3], other[:3], strict=True):
        assert first[1] == pytest.approx(second[1], rel=1e-3)


@pytest.mark.parametrize("mm", [2.1, 2.3, 2.5, 2.8])
def test_the_intensities_place_the_border_within_a_voxel_whatever_the_labels_say(mm):
    found = measured(*layers(white(), cortex(mm), cortex(4 - mm, intensity=FLUID), outside()))
    assert found.thickness[1] == pytest.approx(mm, abs=0.1)
    assert found.area[1] == pytest.approx(16**2, rel=0.01)


def test_unequal_banks_part_where_the_sulcus_shows():
    banks = cortex(3.4), cortex(0.8, intensity=FLUID), cortex(1.8, label=2)
    found = measured(*layers(white(), *banks, white(), cortex(3, label=0), outside())).thickness
    assert found == pytest.approx({1: 3.4, 2: 1.8}, abs=0.3)


def test_dura_beyond_a_film_of_fluid_is_no_cortex():
    dura = cortex(0.7, intensity=FLUID), cortex(0.8), outside(1, GREY), outside()
    assert measured(*layers(white(), cortex(2.5), *dura)).thickness[1] == pytest.approx(2.5, abs=0.2)


def test_what_fills_a_ventricle_has_no_say():
    scene, label_map = layers(white(), cortex(2.5), cortex(1.5, intensity=FLUID), outside())
    clear = measured(scene, label_map).thickness
    scene.scan.data[MARGIN:28, :, MARGIN : MARGIN + 4] = 0.8 * GREY  # choroid plexus, in most of it
    assert measured(scene, label_map).thickness == pytest.approx(clear, abs=0.03)


def test_a_lesion_that_is_labelled_cortex_adds_nothing():
    scene, label_map = layers(white(10), cortex(3), outside())
    healthy = measured(scene, label_map)
    lesion = slice(20, 28), slice(20, 28), slice(MARGIN + 8, MARGIN + 12)
    scene.scan.data[lesion], scene.anatomy.data[lesion], label_map.data[lesion] = GREY, Anatomy.CORTEX, 1
    for before, after in zip(healthy[:3], measured(scene, label_map)[:3], strict=True):
        assert after[1] == pytest.approx(before[1], rel=0.01)


@pytest.mark.parametrize(
    ("layer", "label", "mm"), [(14, 0, 2), (12, 0, 2), (15, 1, 4), (11, 1, 4)], ids=["outer", "inner"] * 2
)
def test_voxels_that_an_edit_erases_or_paints_count_as_drawn(layer, label, mm):
    scene, label_map = layers(white(), cortex(3), outside())
    edited = label_map.data.copy()
    edited[*MIDDLE, MARGIN + layer] = label
    scene = as_edited(with_ribbon(scene), label_map, edited, LOOKUP)
    values = thickness_map(scene, Volume(edited, label_map.grid), LOOKUP, [1])
    assert values[25, 25, MARGIN + 13] == pytest.approx(mm, abs=0.2)


def test_the_map_has_the_thickness_at_the_voxels_of_measured_regions():
    scene, label_map = layers(white(), cortex(3), outside())
    values = thickness_map(with_ribbon(scene), label_map, LOOKUP, [1])
    assert np.allclose(values[label_map.data == 1], 3, atol=0.2)
    assert not values[..., : MARGIN + 12].any()
    assert not thickness_map(with_ribbon(scene), label_map, LOOKUP, []).any()


def test_too_little_contrast_gives_a_reason_and_no_values():
    found = measured(*layers(white(), cortex(3, intensity=WHITE - 2), outside()))
    assert (found.thickness, found.area, found.grey_matter.get(1)) == ({}, {}, None)
    assert "standard deviations of the noise" in found.warnings[0]


def test_little_contrast_gives_values_and_a_warning():
    found = measured(*layers(white(), cortex(3, intensity=WHITE - 4), outside()))
    assert found.thickness
    assert "may be off by 0.2 to 0.4 mm" in found.warnings[0]


def test_a_masked_region_is_named_and_has_no_values_while_its_neighbour_keeps_them():
    scene, label_map = layers(white(), cortex(3), outside())
    label_map.data[25:] *= 2
    scene.unseen.data[28:, 20:24], scene.scan.data[28:, 20:24] = True, np.nan
    found = measured(scene, label_map)
    assert found.thickness == pytest.approx({1: 3}, abs=0.1)
    assert list(found.area) == list(found.grey_matter) == [1]
    assert found.warnings[0].endswith("leaves out a part: 'rim'.")
