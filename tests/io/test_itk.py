"""SimpleITK says where ITK places a scan."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from nibabel.affines import from_matvec

from bids_fil.io.read import read_scan

SHAPE = (40, 40, 40)
QFORM = from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, 0) * [1, 2, 3], [-5, 3, 8])
SFORMS = {
    "the same": QFORM,
    "shifted a little": QFORM @ from_matvec(np.eye(3), [0.3, 0, 0]),
    "turned": from_matvec(nib.eulerangles.euler2mat(0.3)) @ QFORM,
    "sheared": QFORM @ from_matvec(np.array([[1, 0.05, 0], [0, 1, 0], [0, 0, 1]])),
    "stretched": QFORM @ np.diag([1.1, 1, 1, 1]),
}


@pytest.mark.parametrize("sform", SFORMS)
@pytest.mark.parametrize(("sform_code", "qform_code"), [(1, 1), (2, 1), (1, 2), (4, 2), (2, 0)])
def test_a_scan_has_a_warning_exactly_if_itk_places_it_elsewhere(tmp_path, sform, sform_code, qform_code):
    image, path = nib.Nifti1Image(np.indices(SHAPE)[0].astype(np.uint8), None), tmp_path / "scan.nii"
    image.header.set_qform(QFORM, qform_code)
    image.header.set_sform(SFORMS[sform], sform_code)
    image.to_filename(path)
    warned = any("ITK" in warning for warning in read_scan(path).warnings)
    if (sform, qform_code) == ("sheared", 0):
        with pytest.raises(RuntimeError):  # no wrong place, but none at all
            SimpleITK.ReadImage(path)
    else:
        theirs = SimpleITK.ReadImage(path).TransformIndexToPhysicalPoint((39, 39, 39)) * np.array([-1, -1, 1])
        assert warned == (not np.allclose(theirs, (SFORMS[sform] @ [39, 39, 39, 1])[:3], atol=0.01))
