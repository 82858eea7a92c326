"""Whether the quality measures pick out deliberately degraded scans among sound ones."""

import nibabel as nib
import numpy as np
from scipy import ndimage

import bids_fil
from benchmarks.common import DATA, parser_with_model, row
from benchmarks.score import array, mean_dice
from benchmarks.variants import thick_slices
from bids_fil.app.group.quality import OUTLIER_SCORE, robust_scores
from bids_fil.labelling.quality import MEASURES


def degraded(scan: nib.Nifti1Image, kind: str) -> nib.Nifti1Image:
    data, rng = scan.get_fdata(dtype=np.float32), np.random.default_rng(0)
    brain = data > 0
    if kind == "noise":
        data = np.abs(data + rng.normal(0, 0.35 * data[brain].mean(), data.shape)) * brain
    elif kind == "motion":
        data = np.mean([ndimage.shift(data, rng.normal(0, 3, 3), order=1) for _ in range(4)], axis=0) * brain
    elif kind == "top missing":
        data = data[:, :, : data.shape[2] * 2 // 3]
    else:
        data = np.repeat(thick_slices(data, scan.affine, 8)[0], 8, axis=2)
    return nib.Nifti1Image(data.astype(np.float32), scan.affine)


def main() -> None:
    model = parser_with_model(__doc__).parse_args().model
    scans = [(nib.load(one.scan), array(nib.load(one.labels))) for one in DATA.validation_scans()]
    kinds = ["noise", "motion", "top missing", "8 mm slices"]
    cases = [("sound", *pair) for pair in scans]
    cases += [
        (kind, degraded(scan, kind), manual) for kind, (scan, manual) in zip(kinds, scans[::3], strict=True)
    ]
    dice, measures = [], []
    for _, scan, manual in cases:
        result = bids_fil.label(scan, model)
        labels = np.zeros_like(manual)
        labels[:, :, : scan.shape[2]] = array(result.labels)
        dice.append(mean_dice(manual, labels))
        measures.append([result.quality[name] for name in MEASURES])
    worse = [-1 if measure.higher_is_better else 1 for measure in MEASURES.values()]
    scores = np.column_stack([robust_scores(column) for column in np.transpose(measures)]) * worse
    row("Scan", "Dice", *MEASURES, "Outlier in")
    for (kind, _, _), value, own, flags in zip(cases, dice, measures, scores > OUTLIER_SCORE, strict=True):
        row(kind, value, *own, ", ".join(np.array(list(MEASURES))[flags]))


if __name__ == "__main__":
    main()
