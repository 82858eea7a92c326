"""Dice between the labels of scans with a skull, and of the same scans stripped."""

import nibabel as nib
from scipy import ndimage

import bids_fil
from benchmarks.common import DATA, parser_with_model, row
from benchmarks.score import array, scores


def main() -> None:
    model = parser_with_model(__doc__).parse_args().model
    row("Scan", "Overall", "Non-cortical", "Cortical")
    for subject in "01", "02", "06":
        scan = nib.load(DATA.head(subject, "T1w"))
        whole = array(bids_fil.label(scan, model).labels)
        mask = ndimage.binary_fill_holes(ndimage.binary_dilation(whole > 0, iterations=2))
        stripped = bids_fil.label(nib.Nifti1Image(scan.get_fdata() * mask, scan.affine), model).labels
        row(f"sub-{subject} against itself, stripped", *scores(whole, array(stripped)))


if __name__ == "__main__":
    main()
