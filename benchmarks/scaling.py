"""Time and memory of training, and of both levels with ten times the subjects. Run it when idle."""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.common import DATA, row
from benchmarks.speed import COMMAND, measure


def copies(root: Path, count: int) -> Path:
    for n in range(count):
        (root / f"sub-{n}/anat").mkdir(parents=True)
        (root / f"sub-{n}/anat/sub-{n}_T1w.nii.gz").symlink_to(DATA.head("06", "T1w").resolve())
    (root / "dataset_description.json").write_text(json.dumps({"Name": "Copies", "BIDSVersion": "1.10.0"}))
    return root


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1, help="in the smaller dataset; 0 leaves both out")
    parser.add_argument(
        "--train", type=Path, metavar="OUT", help="also train on miccai-train, into this new folder"
    )
    args = parser.parse_args()
    row("Job", "Subjects", "Seconds for each", "GB")
    for count in [args.subjects, 10 * args.subjects] if args.subjects else []:
        with tempfile.TemporaryDirectory() as scratch:
            raw = copies(Path(scratch, "raw"), count)
            for level in "participant", "group":
                seconds, memory = measure([*COMMAND, raw, Path(scratch, "out"), level, "--nprocs", "2"])
                row(level, count, f"{seconds / count:.1f}", f"{memory:.2f}")
    if args.train:
        raw = DATA.root / "miccai-train"
        flags = ["--reference", raw / "derivatives/manual", "--train", "mine", "--nprocs", "2"]
        seconds, memory = measure([*COMMAND, raw, args.train, "group", *flags])
        count = len(list(raw.glob("sub-*")))
        row(f"training, {seconds / 60:.1f} minutes in all", count, f"{seconds / count:.1f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
