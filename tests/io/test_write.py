import gzip

import nibabel as nib
import numpy as np

from bids_fil.image.grid import Grid, Volume
from bids_fil.io.scan import Scan
from bids_fil.io.write import image_bytes


def test_content_is_plain_gzip_without_a_time_or_a_name():
    image = nib.Nifti1Image(np.arange(60, dtype=np.int16).reshape(3, 4, 5), np.eye(4))
    content = image_bytes(image)
    assert gzip.decompress(content) == image.to_bytes()
    assert content[3:8] == bytes(5)  # the flags and the modification time of RFC 1952


def test_a_scan_that_never_was_a_file_is_written_on_its_grid():
    data, affine = np.arange(60).reshape(3, 4, 5), np.diag([2.0, 3, 4, 1])
    image = Scan("simulated", Volume(data, Grid(data.shape, affine))).to_image(data)
    image = nib.Nifti1Image.from_bytes(gzip.decompress(image_bytes(image)))
    np.testing.assert_array_equal(image.dataobj, data.astype(np.int32), strict=True)
    np.testing.assert_array_equal(image.affine, affine)
    assert image.header.get_xyzt_units()[0] == "mm"
