"""Wall time and peak memory of whole commands, with compiled kernels. Run it on an idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib

import bids_fil
from benchmarks.common import DATA, row
from benchmarks.variants import make
from bids_fil.io.read import read_scan
from bids_fil.labelling.label import label_scans
from bids_fil.model.settings import DEFAULT_REFINEMENTS

COMMAND = [sys.executable, "-m", "bids_fil"]


def measure(command: list, **environment: str) -> tuple[float, float]:
    """Return seconds and gigabytes."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, env=os.environ | environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{command} failed:\n{log.read().decode()[-2000:]}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def participant(dataset: Path, subject: str, *flags: str, **environment: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        selection = ["--participant-label", subject, "--nprocs", "2"]
        return measure([*COMMAND, dataset, out, "participant", *selection, *flags], **environment)


def fine_dataset(root: Path) -> Path:
    (root / "sub-02/anat").mkdir(parents=True)
    (root / "dataset_description.json").write_text(json.dumps({"Name": "0.5 mm", "BIDSVersion": "1.10.0"}))
    fine = make("voxels_of_half_a_mm", nib.load(DATA.head("02", "T1w")), None)
    nib.Nifti1Image(fine.get_fdata(dtype="float32").astype("int16"), fine.affine).to_filename(
        root / "sub-02/anat/sub-02_T1w.nii.gz"
    )
    return root


def stages() -> None:
    model, scan, marks = bids_fil.load_model(), read_scan(DATA.head("02", "T1w")), []
    for _ in range(2):  # the first run loads the kernels
        marks.clear()
        label_scans(
            [scan],
            [model],
            refinements=DEFAULT_REFINEMENTS,
            progress=lambda s, _: marks.append((s, time.perf_counter())),
        )
    for (stage, start), end in zip(marks, [*(t for _, t in marks[1:]), time.perf_counter()], strict=True):
        row(f"stage: {stage}", f"{end - start:.1f}", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samseg", metavar="RUN_SAMSEG", help="its command, in an environment of its own")
    samseg, heads = parser.parse_args().samseg, DATA.root / "heads"

    def report(job: str, measured: tuple[float, float]) -> float:
        row(job, f"{measured[0]:.1f}", f"{measured[1]:.2f}")
        return measured[0]

    row("Job", "Seconds", "GB")
    report("--help", measure([*COMMAND, "--help"]))
    with tempfile.TemporaryDirectory() as scratch:
        cache = {"NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        report("sub-02 T1w, first run", participant(heads, "02", **cache))
        default = report("sub-02 T1w", participant(heads, "02", **cache))
        quick = report("sub-02 T1w, --refinements 0", participant(heads, "02", "--refinements", "0", **cache))
        report("sub-02 T1w, one thread", participant(heads, "02", "--nprocs", "1", **cache))
        report("sub-01 T1w", participant(heads, "01", **cache))
        for _ in range(2):  # the first run compiles the rigid alignment
            joint = participant(heads, "01", "--contrasts", "T1w+T2w", **cache)
        report("sub-01 T1w+T2w", joint)
        # Last, since a child's peak memory starts at that of this process.
        if samseg:
            command = [
                samseg,
                "--input",
                DATA.head("02", "T1w"),
                "--output",
                f"{scratch}/samseg",
                "--threads",
                "2",
            ]
            seconds = report("SAMSEG, sub-02 T1w", measure(command))
            row(
                "SAMSEG's time over ours; with --refinements 0",
                f"{seconds / default:.1f}",
                f"{seconds / quick:.1f}",
            )
        report("sub-02 T1w at 0.5 mm", participant(fine_dataset(Path(scratch, "fine")), "02", **cache))
    stages()


if __name__ == "__main__":
    main()
