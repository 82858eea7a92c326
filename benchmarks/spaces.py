"""How well scans meet in MNI space, beside ANTs' quick SyN; and `aparcaseg` beside FreeSurfer.

SimpleITK applies the saved fields. The part `overlap` needs `pip install antspyx`.
"""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from benchmarks.common import DATA, row
from benchmarks.results import Results, run_parts
from benchmarks.score import array, mean_dice, scores
from bids_fil.model.settings import MNI

PEOPLE = (1003, 1004, 1019, 1101)  # the bundled model has learned from the last
HEADS = ("01", "04", "07")  # healthy; 3 mm slices; a T2w with a stroke
DEEP = (10, 11, 12, 13, 17, 18, 26, 49, 50, 51, 52, 53, 54, 58)


def participant(dataset: str, out: Path, *options: object) -> None:
    arguments = [DATA.root / dataset, out, "participant", "--quiet", *options]
    subprocess.run([sys.executable, "-m", "bids_fil", *map(str, arguments)], check=True)


def normalised(results: Results, dataset: str, subject: object) -> Path:
    """Return the folder of the first session's outputs."""
    out = results.folder / f"mni-{dataset}"
    participant(dataset, out, "--participant-label", subject, "--session-label", 1, "--output-spaces", MNI)
    return out / f"sub-{subject}/ses-1/anat"


def only(folder: Path, pattern: str) -> Path:
    (path,) = folder.glob(pattern)
    return path


def fields(folder: Path) -> list[sitk.Image]:
    """Return the field that resamples a scan to MNI space, and the one that resamples back."""
    paths = (only(folder, f"*_{side}-{MNI}_*xfm.nii.gz") for side in ("to", "from"))
    return [sitk.ReadImage(path, sitk.sitkVectorFloat64) for path in paths]


def transform(field: sitk.Image) -> sitk.Transform:
    return sitk.DisplacementFieldTransform(sitk.Image(field))  # it takes its image away


def by_bids_fil(results: Results, subject: int) -> list[np.ndarray]:
    """Return the manual labels and the scan, on the 1 mm grid."""
    one, template = DATA.validation_scan(subject), sitk.ReadImage(DATA.mni_brain)
    warp = transform(fields(normalised(results, "miccai-validation", subject))[0])
    ways = (one.labels, sitk.sitkNearestNeighbor), (one.scan, sitk.sitkLinear)
    images = (
        sitk.Resample(sitk.ReadImage(path, sitk.sitkFloat32), template, warp, way) for path, way in ways
    )
    return [sitk.GetArrayFromImage(image).T for image in images]


def by_syn(results: Results, subject: int) -> list[np.ndarray]:
    paths = [results.folder / f"syn-{subject}_{suffix}.nii.gz" for suffix in ("dseg", "T1w")]
    if not all(path.exists() for path in paths):
        import ants

        one, template = DATA.validation_scan(subject), ants.image_read(str(DATA.mni_brain))
        fixed = ants.crop_image(template, ants.get_mask(template, 1, None, 0).iMath("MD", 6))
        prefix, scan = str(results.folder / f"syn-{subject}_"), ants.image_read(str(one.scan))
        found = ants.registration(fixed, scan, "antsRegistrationSyNQuick[s]", outprefix=prefix, random_seed=1)
        ways = (ants.image_read(str(one.labels)), "nearestNeighbor"), (scan, "linear")
        for path, (image, way) in zip(paths, ways, strict=True):
            ants.apply_transforms(template, image, found["fwdtransforms"], way).to_file(str(path))
    return [nib.load(path).get_fdata(dtype=np.float32) for path in paths]


def overlap(results: Results) -> None:
    template = nib.load(DATA.mni_brain).get_fdata(dtype=np.float32)
    brain = template > 0
    row("Method", "People", "Dice", "Non-cortical", "Cortical", "Correlation with the template")
    for name, method in ("bids-fil", by_bids_fil), ("Quick SyN", by_syn):
        labels, scans = zip(*(method(results, subject) for subject in PEOPLE), strict=True)
        pairs = {
            (a, b): scores(labels[a].astype(np.int32), labels[b].astype(np.int32))
            for a, b in itertools.combinations(range(len(PEOPLE)), 2)
        }
        correlations = [np.corrcoef(scan[brain], template[brain])[0, 1] for scan in scans]
        for count in len(PEOPLE) - 1, len(PEOPLE):
            dice = np.mean([pair for (_, b), pair in pairs.items() if b < count], axis=0)
            row(
                name,
                ", ".join(map(str, PEOPLE[:count])),
                *dice.tolist(),
                float(np.mean(correlations[:count])),
            )


def round_trip(first: sitk.Image, second: sitk.Image, mask: sitk.Image) -> float:
    """Return the 99th percentile of the mm by which a mask's voxels miss their place after both fields."""
    both = sitk.CompositeTransform([transform(second), transform(first)])
    geometry = mask.GetSize(), mask.GetOrigin(), mask.GetSpacing(), mask.GetDirection()
    miss = sitk.GetArrayFromImage(sitk.TransformToDisplacementField(both, sitk.sitkVectorFloat32, *geometry))
    return float(np.percentile(np.linalg.norm(miss[sitk.GetArrayFromImage(mask) > 0], axis=1), 99))


def least_jacobian(field: sitk.Image) -> float:
    """ITK's own filter takes no account of the direction of the axes."""
    steps = np.reshape(field.GetDirection(), (3, 3)) * field.GetSpacing()
    displacement = sitk.GetArrayFromImage(field).astype(np.float32)
    gradient = np.stack(np.gradient(displacement, axis=(2, 1, 0)), axis=-1)
    return float((np.linalg.det(gradient + steps.astype(np.float32)) / np.linalg.det(steps)).min())


def integral(path: Path) -> float:
    image = nib.load(path)
    return float(image.get_fdata().sum() * abs(np.linalg.det(image.affine)))


def consistency(results: Results) -> None:
    row("Scan", "To MNI and back, mm", "To the scan and back, mm", "Least Jacobian", "Modulated / native")
    for dataset, subject in [("miccai-validation", s) for s in PEOPLE[:3]] + [("heads", s) for s in HEADS]:
        folder = normalised(results, dataset, subject)
        to_scan, to_mni = fields(folder)  # as they move points
        masks = (
            sitk.ReadImage(only(folder, f"*_{before}_label-brain_*.nii.gz")) for before in ("ses-1", "res-2")
        )
        grey = [
            integral(only(folder, name)) for name in ("*Modulated_probseg.nii.gz", "*ses-1_label-GM_*.nii.gz")
        ]
        row(
            f"{dataset} {subject}",
            round_trip(to_mni, to_scan, next(masks)),
            round_trip(to_scan, to_mni, next(masks)),
            min(least_jacobian(to_scan), least_jacobian(to_mni)),
            f"{grey[0] / grey[1]:.4f}",
        )


def added_time(results: Results) -> None:
    """The best of three runs on a whole head of 1 mm, in turns."""

    def seconds(*options: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as out:
            wall, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
            participant("freesurfer", Path(out), *options)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            return time.perf_counter() - wall, sum(after[:2]) - sum(before[:2])

    runs = [(), ("--output-spaces", MNI), ("--output-spaces", f"{MNI}:res-1")]
    plain, *others = np.min([[seconds(*options) for options in runs] for _ in range(3)], axis=0)
    row("Option", "Added seconds", "Added core-seconds")
    for options, times in zip(runs[1:], others, strict=True):
        row(" ".join(options), *(f"{added:.1f}" for added in times - plain))


def aparcaseg(results: Results) -> None:
    one = DATA.freesurfer_scan
    ours = array(results.of_atlas("aparcaseg").of_file(one.scan).labels)
    theirs = array(nib.load(one.labels))
    cortex = [index for index in np.unique(ours).tolist() if index > 1000]
    parts = {"Deep structures": DEEP, "Cortex": cortex, "White matter": (2, 41), "Cerebellar cortex": (8, 47)}
    row(*parts, "Unlabelled inside FreeSurfer's brain, ml")
    inside = ndimage.binary_erosion(theirs > 0, iterations=2)  # its voxels are 1 mm
    row(
        *(mean_dice(theirs, ours, part) for part in parts.values()),
        f"{(inside & (ours == 0)).sum() / 1000:.1f}",
    )


if __name__ == "__main__":
    run_parts(__doc__, overlap, consistency, added_time, aparcaseg)
