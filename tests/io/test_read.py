import gzip
import itertools
import re
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_fil import InputError
from bids_fil.io.read import inspect_scan, read_label_map, read_scan
from bids_fil.io.source import Frame
from bids_fil.io.write import image_bytes

DATA = np.random.default_rng(0).integers(0, 100, (5, 6, 19)).astype(np.int16)  # more than one slab
AFFINE = nib.affines.from_matvec(np.diag([1.0, 1.5, 2.0]), [-300, 20, 700])
ORDERS = [
    np.column_stack([axes, flips])
    for axes in itertools.permutations(range(3))
    for flips in itertools.product((1, -1), repeat=3)
]


def nifti(data=DATA, affine=AFFINE):
    return nib.Nifti1Image(data, affine, dtype=data.dtype)


def edited(image=None, **fields):
    """The bytes of an image with header fields overwritten, which nibabel would correct on saving."""
    content = (image or nifti()).to_bytes()
    header = nib.Nifti1Header(content[:348])
    for field, value in fields.items():
        header[field] = value
    return header.binaryblock + content[348:]


def turned(rotation_vector, shear=0.0):
    matrix = Rotation.from_rotvec(rotation_vector).as_matrix() @ [[1, shear, 0], [0, 1, 0], [0, 0, 1]]
    return nib.affines.from_matvec(matrix) @ AFFINE


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans") / "Gehirn für alle"
    folder.mkdir()

    def save(content, name="scan.nii"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.to_bytes())
        return folder / name

    return save


def in_units(unit, per_mm):
    image = nifti(affine=np.diag([per_mm, per_mm, per_mm, 1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    return image.to_bytes()


def with_extension():
    image = nifti()
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"converted"))
    return image.to_bytes()


STORED = {
    **{
        code: nifti(DATA.astype(code)).to_bytes()
        for code in ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
    },
    "slope and intercept": edited(nifti(2 * DATA - 60), scl_slope=0.5, scl_inter=30),
    "slope of zero": edited(scl_slope=0, scl_inter=30),
    "big-endian": nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=">")).to_bytes(),
    "NIfTI-2": nib.Nifti2Image(DATA, AFFINE).to_bytes(),
    "big-endian NIfTI-2": nib.Nifti2Image(DATA, AFFINE, nib.Nifti2Header(endianness=">")).to_bytes(),
    "fourth axis": nifti(DATA[..., None]).to_bytes(),
    "extension": with_extension(),
    "qform only": edited(sform_code=0, qform_code=1, srow_x=9),
    "qform without qfac": edited(sform_code=0, qform_code=1, pixdim=[0, 1, 1.5, 2, 0, 0, 0, 0]),
    "sform only": edited(sform_code=4, qform_code=0, qoffset_x=9),
    "both forms": edited(sform_code=2, qform_code=1),
    "metres": in_units("meter", 1e-3),
    "microns": in_units("micron", 1e3),
}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", STORED)
def test_storage_does_not_change_the_volume_and_outputs_keep_it(save, kind, compressed):
    path = save(gzip.compress(STORED[kind]), "scan.nii.gz") if compressed else save(STORED[kind])
    original = nib.load(path)
    for source in (path, str(path), original):
        scan = read_scan(source)
        assert (scan.name, scan.warnings) == (path.name, ())
        assert scan.volume.data.dtype == np.float32 and scan.volume.data.flags.c_contiguous
        np.testing.assert_array_equal(scan.volume.data, DATA)
        np.testing.assert_allclose(scan.grid.affine, AFFINE, rtol=1e-6)
        np.testing.assert_array_equal(inspect_scan(source).affine, scan.grid.affine)

    output = nib.load(save(image_bytes(scan.to_image(scan.volume.data > 50)), "output.nii.gz"))
    assert type(output) is type(original)
    np.testing.assert_array_equal(output.dataobj, (DATA > 50).astype(np.uint8), strict=True)
    np.testing.assert_array_equal(output.get_sform(), original.get_sform())
    np.testing.assert_array_equal(output.get_qform(), original.get_qform())
    for field in ("sform_code", "qform_code", "xyzt_units"):
        assert output.header[field] == original.header[field]


@pytest.mark.parametrize("affine", [AFFINE, turned([0.3, 0.5, -0.4], 0.05), turned([0, 0, np.pi / 4])])
def test_all_48_voxel_orders_give_one_volume_and_come_back(affine):
    expected = read_scan(nifti(affine=affine))
    for order in ORDERS:
        image = nifti(affine=affine).as_reoriented(order)
        scan = read_scan(image)
        assert scan.digest == expected.digest
        np.testing.assert_allclose(scan.grid.affine, expected.grid.affine, atol=1e-3)
        output = scan.to_image(scan.volume.data)
        np.testing.assert_array_equal(output.dataobj, image.dataobj)
        np.testing.assert_allclose(output.affine, image.affine, rtol=1e-6)


@given(st.tuples(*[st.floats(-3, 3)] * 3), st.floats(-0.2, 0.2), st.sampled_from(ORDERS))
def test_every_voxel_keeps_its_place_in_the_world(rotation, shear, order):
    image = nifti(np.arange(60.0).reshape(3, 4, 5), turned(rotation, shear)).as_reoriented(order)
    scan = read_scan(image)

    def places(data, affine):
        return nib.affines.apply_affine(affine, np.argwhere(data >= 0))[np.argsort(data, axis=None)]

    expected = places(image.get_fdata(), image.affine)
    np.testing.assert_allclose(places(scan.volume.data, scan.grid.affine), expected, atol=1e-3)
    assert (scan.grid.affine.diagonal() > 0).all()


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"qform_code": 1, "qoffset_x": 0}, "disagree; the sform was used.$"),
        ({"qform_code": 1, "quatern_b": 5}, "disagree"),
        ({"qform_code": 1, "pixdim": [-1, 1, 1.5, 2, 1, 1, 1, 1]}, "mirror image"),
        ({"qform_code": 1, "sform_code": 0, "pixdim": [1, -1, 1.5, 2, 1, 1, 1, 1]}, "negative voxel size"),
        ({"xyzt_units": 1}, "says metres"),
        ({"xyzt_units": 3}, "says microns"),
    ],
)
def test_repairs_come_with_a_warning(save, fields, warning):
    scan = read_scan(save(edited(**fields)))
    np.testing.assert_allclose(scan.grid.affine, AFFINE)
    (message,) = (text for text in scan.warnings if "ITK" not in text)  # test_itk.py judges those
    assert re.search(f"^scan.nii: .*{warning}", message)


def test_values_that_are_not_finite_become_nan_and_the_callers_array_is_untouched():
    data = DATA.astype(np.float32)
    data[0, 0, :4] = np.nan, np.inf, -np.inf, -5
    np.testing.assert_array_equal(read_scan(nifti(data)).volume.data[0, 0, :4], [np.nan, np.nan, np.nan, -5])
    assert data[0, 0, 1] == np.inf


def test_images_in_memory_are_placed_by_their_affine():
    moved = nifti(affine=np.eye(4))
    moved.affine[:] = AFFINE
    for image in (moved, nib.MGHImage(DATA, AFFINE)):
        scan = read_scan(image)
        np.testing.assert_array_equal(scan.volume.data, DATA)
        np.testing.assert_allclose(scan.to_image(DATA).affine, AFFINE)
    for image in (nifti(affine=None), nib.AnalyzeImage(DATA, AFFINE)):
        with pytest.raises(InputError, match="left and right"):
            read_scan(image)


def test_frames_of_a_two_volume_file(save):
    path = save(gzip.compress(nifti(np.stack([DATA, 2 * DATA], axis=-1)).to_bytes()))
    np.testing.assert_array_equal(read_scan(Frame(path, 0)).volume.data, DATA)
    np.testing.assert_array_equal(read_scan(Frame(path, 1)).volume.data, 2 * DATA)
    with pytest.raises(InputError, match=r"two volumes .* found 1"):
        read_scan(Frame(save(nifti()), 0))


REFUSED_BY_HEADER = {
    "empty": b"",
    "not a NIfTI": b"<html>Not found</html>" * 50,
    "truncated": edited()[:-1],
    "datalad get": b"/annex/objects/MD5E-s1--0.nii.gz\n",
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\n",
    "dim is": edited(dim=[3, 5, -6, 19, 1, 1, 1, 1]),
    "vox_offset": edited(vox_offset=100),
    "single slice": nifti(DATA[:, :1]).to_bytes(),
    "5 x 6 x 1": nifti(DATA[:, :, 0]).to_bytes(),
    "found 60. If this is a time series": nifti(np.ones((3, 3, 3, 60), np.uint8)).to_bytes(),
    "complex": nifti(DATA.astype(np.complex64)).to_bytes(),
    "RGB": nifti(np.ones((3, 3, 3), [(channel, "u1") for channel in "RGB"])).to_bytes(),
    "data type 77": edited(datatype=77),
    "no orientation": edited(sform_code=0, qform_code=0),
    "sform. is singular": edited(srow_z=[1, 0, 0, 0]),
    "qform. is singular": edited(sform_code=0, qform_code=1, pixdim=[1, 1, 1, 0, 1, 1, 1, 1]),
    "invalid numbers": edited(srow_x=[1, 0, 0, np.nan]),
    "voxels of 400 x 1.5 x 2 mm": edited(srow_x=[400, 0, 0, 0]),
    "field of view": edited(dim=[3, 5, 6, 2000, 1, 1, 1, 1]),
    "limit of 1,000,000,000": edited(dim=[3, 30000, 30000, 30000, 1, 1, 1, 1]),
}
COMPRESSED = gzip.compress(edited())
REFUSED_BY_CONTENT = {
    "truncated": COMPRESSED[:-40],
    "corrupt": COMPRESSED[:-8] + b"0000" + COMPRESSED[-4:],  # only the checksum tells
    "invalid intercept": edited(scl_slope=2, scl_inter=np.nan),
    "every voxel is 0": nifti(0 * DATA).to_bytes(),
    "every voxel is 7": nifti(np.where(DATA > 50, 7, np.nan)).to_bytes(),
    "no voxel has a finite value": nifti(np.nan * DATA).to_bytes(),
}


@pytest.mark.parametrize("cause", REFUSED_BY_HEADER)
def test_refusals_that_need_only_the_header(save, cause):
    for read in (inspect_scan, read_scan, read_label_map):
        with pytest.raises(InputError, match=f"^scan.nii: .*{cause}"):
            read(save(REFUSED_BY_HEADER[cause]))


@pytest.mark.parametrize("cause", REFUSED_BY_CONTENT)
def test_refusals_of_the_content(save, cause):
    with pytest.raises(InputError, match=f"^scan.nii: .*{cause}"):
        read_scan(save(REFUSED_BY_CONTENT[cause]))


def test_a_truncated_file_behind_a_nibabel_image_is_refused(save):
    with pytest.raises(InputError, match=r"scan.nii: .*truncated"):
        read_scan(nib.load(save(edited()[:-100])))


FLOAT_FIELDS = "pixdim srow_x srow_y srow_z quatern_b quatern_d qoffset_x scl_slope scl_inter vox_offset"
CODE_FIELDS = "sform_code qform_code xyzt_units datatype bitpix dim"


@pytest.mark.filterwarnings("error")
@given(
    st.dictionaries(st.sampled_from(FLOAT_FIELDS.split()), st.floats(width=32), max_size=2),
    st.dictionaries(st.sampled_from(CODE_FIELDS.split()), st.integers(0, 16), max_size=2),
    st.lists(st.tuples(st.integers(0, 351), st.integers(0, 255)), max_size=3),
    st.booleans(),
)
def test_any_header_is_refused_or_gives_a_usable_scan(save, floats, codes, damage, compressed):
    content = bytearray(edited(**{"qform_code": 1, **floats, **codes}))
    for position, byte in damage:
        content[position] = byte
    try:
        scan = read_scan(save(gzip.compress(content) if compressed else bytes(content)))
    except InputError as error:
        assert str(error).startswith("scan.nii: ")
    else:
        assert np.isfinite(scan.grid.inverse).all() and not np.isinf(scan.volume.data).any()
        again = read_scan(save(image_bytes(scan.to_image(scan.volume.data))))
        np.testing.assert_array_equal(again.volume.data, scan.volume.data)
        np.testing.assert_array_equal(again.grid.affine, scan.grid.affine)


@given(st.integers(0, len(COMPRESSED) - 1), st.integers(1, 255), st.booleans())
def test_damage_to_a_compressed_file_never_passes_as_other_data(save, position, change, cut):
    rest = b"" if cut else bytes([COMPRESSED[position] ^ change]) + COMPRESSED[position + 1 :]
    try:
        scan = read_scan(save(COMPRESSED[:position] + rest))
    except InputError:
        return
    np.testing.assert_array_equal(scan.volume.data, DATA)


def test_reading_needs_little_more_memory_than_its_result(save):
    data = np.arange(64 * 64 * 400.0).reshape(64, 64, 400)
    path = save(gzip.compress(nifti(data).to_bytes(), 1))
    tracemalloc.start()
    scan = read_scan(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * scan.volume.data.nbytes


@pytest.mark.parametrize("shift", [0, 0.004, 0.4])
def test_a_label_map_is_put_on_its_scans_grid(shift):
    scan = read_scan(nifti().as_reoriented(ORDERS[9]))
    values = np.where(DATA, DATA + 1e-4, np.nan)
    image = nifti(values, AFFINE + shift * np.eye(4, k=3)).as_reoriented(ORDERS[30])
    labels = read_label_map(image, like=scan)
    np.testing.assert_array_equal(labels.volume.data, DATA.astype(np.int32), strict=True)
    np.testing.assert_array_equal(labels.grid.affine, scan.grid.affine)
    assert len(labels.warnings) == (shift > 0.1)


def test_large_label_numbers_stay_exact(save):
    data = DATA.astype(np.uint32) + 2_000_000_000
    np.testing.assert_array_equal(read_label_map(save(nifti(data))).volume.data, data)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (nifti(DATA + 0.5), "whole label numbers"),
        (nifti(DATA - 200), "from 0 to"),
        (nifti(DATA + 2.0**31), "from 0 to"),
        (nifti(np.where(DATA > 5, DATA, np.inf)), "found inf"),
        (nifti(0 * DATA), "blank"),
        (nifti(DATA[1:]), "4 x 6 x 19 voxels, not 5 x 6 x 19"),
        (nifti(affine=AFFINE + np.eye(4, k=3)), "up to 1.0 voxels"),
    ],
)
def test_refused_label_maps(save, image, cause):
    with pytest.raises(InputError, match=f"^labels.nii: .*{cause}"):
        read_label_map(save(image, "labels.nii"), like=read_scan(nifti()))


def test_real_scans_read_as_nibabel_reads_them(shared_data):
    paths = sorted(shared_data.glob("heads/sub-0[456]/*/anat/*_T1w.nii.gz"))
    assert paths
    for path in paths:
        scan, expected = read_scan(path), nib.as_closest_canonical(nib.load(path))
        assert scan.warnings == ()
        np.testing.assert_array_equal(scan.volume.data, expected.get_fdata().astype(np.float32))
        np.testing.assert_allclose(scan.grid.affine, expected.affine, atol=1e-6)
