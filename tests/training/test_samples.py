import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bids_fil.fil.layout import FRACTION_UNIT, UNLABELLED, gather_labels, gather_tissue
from bids_fil.model.settings import TrainingSettings
from bids_fil.training.samples import Samples, Warped, choose_shifts
from tests.patch_models import MIRROR, random_tissue

SHAPE = (12, 12, 12)
SETTINGS = TrainingSettings(shifts=7, shift_radius=2.5, shift_sd=1.5)


def write(folder, label_maps):
    scans = []
    for n, labels in enumerate(label_maps):
        scans.append(Warped(folder / f"{n}.npy", None if labels is None else folder / f"{n}-labels.npy"))
        np.save(scans[-1].tissue, random_tissue(SHAPE, n))
        if labels is not None:
            np.save(scans[-1].labels, labels)
    return scans


@pytest.fixture
def scans(tmp_path):
    choices = np.array([*range(len(MIRROR)), UNLABELLED], np.uint16)
    return write(tmp_path, [np.random.default_rng(0).choice(choices, SHAPE), None])


@given(count=st.integers(1, 80), radius=st.floats(0, 5), seed=st.integers(0, 99))
def test_shifts_are_distinct_within_the_radius_and_without_drift(count, radius, seed):
    shifts = choose_shifts(count, radius, np.random.default_rng(seed))
    available = (np.linalg.norm(np.indices((11, 11, 11)) - 5, axis=0) <= radius).sum()
    assert len(shifts) == len(np.unique(shifts, axis=0)) == min(count | 1, available)
    assert np.linalg.norm(shifts, axis=1).max() <= radius
    assert not shifts[0].any()
    assert not shifts.sum(axis=0).any()


def test_weights_are_gaussian_in_the_shift_and_sum_to_one_for_each_volume(scans):
    samples = Samples(scans, MIRROR, SETTINGS)
    rows = samples.slab(0, 4).samples
    volume, shifts = rows[:, 0], rows[:, 1:] - rows[0, 1:]
    gaussian = np.exp(-0.5 * (shifts**2).sum(axis=1) / SETTINGS.shift_sd**2)
    assert_array_equal(np.bincount(volume), [SETTINGS.shifts] * 4)
    assert_allclose(samples.weights, gaussian / np.bincount(volume, gaussian)[volume], rtol=1e-6)
    assert_array_equal(samples.unshifted, ~shifts.any(axis=1))
    assert_array_equal(samples.labelled, volume < 2)


@pytest.mark.parametrize("mirror", [None, MIRROR])
@pytest.mark.parametrize("start", [0, 4, 8])
def test_a_slab_gives_each_shifted_scan_and_then_its_mirror_image(scans, mirror, start):
    samples, sides = Samples(scans, mirror, SETTINGS), 1 if mirror is None else 2
    slab, corner, box = samples.slab(start, 4), np.array([start, 4, 8]), np.s_[start : start + 4, 4:8, 8:]
    tissue = gather_tissue(slab.tissue, slab.samples, corner, 4, np.ones(1, np.uint16))[0] * FRACTION_UNIT
    labels = gather_labels(slab.labels, slab.samples, corner, 4)
    partner = dict(enumerate(MIRROR)) | {UNLABELLED: UNLABELLED}
    for n in range(0, len(labels), sides):
        scan, shift = scans[slab.samples[n, 0] // sides], slab.samples[n, 1:] - slab.samples[0, 1:]
        shifted = np.ix_(*np.clip(np.arange(12) + shift[:, None], 0, 11))
        fractions = np.load(scan.tissue)[shifted][..., 1]
        names = np.load(scan.labels)[shifted] if scan.labels else np.full(SHAPE, UNLABELLED)
        assert_allclose(tissue[n], fractions[box].ravel(), rtol=1e-6)
        assert_array_equal(labels[n], names[box].ravel())
        if sides == 2:
            assert_allclose(tissue[n + 1], fractions[::-1][box].ravel(), rtol=1e-6)
            assert labels[n + 1].tolist() == [partner[name] for name in names[::-1][box].ravel()]


@pytest.mark.parametrize(
    ("mirror", "cells"), [(None, [(0, 1, 2), (3, 3, 0)]), (MIRROR, [(0, 1, 2), (0, 3, 0)])]
)
def test_patches_lie_where_any_scan_has_a_label(tmp_path, mirror, cells):
    first, second = np.zeros((2, *SHAPE), np.uint16)
    first[2, 3, 8], second[9, 11, 0], second[5] = 1, 4, UNLABELLED
    layout = Samples(write(tmp_path, [first, None, second]), mirror, SETTINGS).layout(3)
    assert_array_equal(layout.cells, cells)
    assert layout.mirrored == (mirror is not None)


def test_many_scans_get_fewer_shifts_but_none_is_dropped(scans):
    samples = Samples(scans * 1000, MIRROR, SETTINGS)
    assert_array_equal(samples.weights, np.ones(4000))
    assert samples.unshifted.all()


def test_some_scans_keep_the_samples_that_they_have_among_all(scans):
    samples, corner, classes = (
        Samples(scans * 2, MIRROR, SETTINGS),
        np.array([4, 4, 8]),
        np.ones(1, np.uint16),
    )
    part, rows = samples.only([1, 2])
    some, every = (
        gather_tissue(s.tissue, s.samples, corner, 4, classes)[0]
        for s in (part.slab(4, 4), samples.slab(4, 4))
    )
    assert_array_equal(rows, np.arange(14, 42))
    assert_array_equal(some, every[rows])
    assert_array_equal(part.labelled, rows >= 28)
