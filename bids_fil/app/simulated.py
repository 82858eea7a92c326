"""Write a simulated BIDS dataset, with its true labels."""

from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.outputs.folder import BIDS_VERSION, GENERATOR, json_text
from bids_fil.atomic import write_atomic
from bids_fil.image.grid import Array, Grid
from bids_fil.image.probabilities import LabelProbabilities
from bids_fil.io.files import exists
from bids_fil.io.write import image_bytes
from bids_fil.labelling.native import likeliest_on_grid
from bids_fil.model.lookup_files import lookup_text
from bids_fil.model.storage import load_model
from bids_fil.progress import Progress
from bids_fil.simulate.render import render
from bids_fil.simulate.subject import draw_subject
from bids_fil.version import __version__

SUFFIXES = ("T1w", "T2w", "PDw")
TRUTH = Path("derivatives/truth")
_README = (
    "Simulated scans: no person was scanned. Each head was drawn from a model of bids-fil, and rendered\n"
    f"in three contrasts with noise and a bias field. {TRUTH} holds the labels that it was drawn with.\n"
)


def write_simulated(root: Path, subjects: int, voxel_size: float, seed: int, progress: Progress) -> None:
    """Write into an empty folder, or over an earlier simulation."""
    readme = root / "README"
    ours = exists(readme) and readme.read_bytes().startswith(_README.encode()[:40])
    if not ours and any(not path.name.startswith(".") for path in root.iterdir()):
        raise RunError(ExitCode.CANNOT_CREATE, f"{root}: holds other files. Name a new or empty folder.")
    model = load_model()
    write_atomic(readme, _README)
    shared = {
        "BIDSVersion": BIDS_VERSION,
        "License": model.license,
        "GeneratedBy": [{"Name": f"{GENERATOR}-simulate", "Version": __version__}],
    }
    for folder, name, kind in (
        (root, "Simulated heads", "raw"),
        (root / TRUTH, "Their true labels", "derivative"),
    ):
        write_atomic(
            folder / "dataset_description.json", json_text({"Name": name, "DatasetType": kind, **shared})
        )
    write_atomic(root / TRUTH / "dseg.tsv", lookup_text(model.lookup))
    names = [f"sub-{number:02}" for number in range(1, subjects + 1)]
    indices = np.array([0, *model.lookup.indices], np.int32)
    for number, name in enumerate(names):
        progress(f"Simulating {name}", number / subjects)
        rng = np.random.default_rng([seed, number])
        subject = draw_subject(model, rng)
        grid = subject.labels.grid.with_spacing(voxel_size)
        for suffix in SUFFIXES:
            scan = np.rint(render(subject.fractions, suffix, grid, rng).data).astype(np.int16)
            _write(root / name / "anat" / f"{name}_{suffix}.nii.gz", scan, grid)
        labels = likeliest_on_grid(
            grid, LabelProbabilities.certain(subject.labels.data, subject.labels.grid)
        )[0]
        _write(root / TRUTH / name / "anat" / f"{name}_dseg.nii.gz", indices[labels], grid)


def _write(path: Path, data: Array, grid: Grid) -> None:
    image = nib.Nifti1Image(data, grid.affine)
    image.set_qform(grid.affine, 1)
    image.header.set_xyzt_units("mm", "sec")
    write_atomic(path, image_bytes(image))
