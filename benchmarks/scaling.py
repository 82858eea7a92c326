"""Time and memory of the modes, of many scans and of training. Run it when idle, with compiled kernels."""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.common import DATA, row
from benchmarks.review import time_review
from benchmarks.speed import COMMAND, measure
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.inputs.dataset import Dataset
from bids_fil.app.options import Options
from bids_fil.app.outputs.subject_report import SubjectPages
from tools.data import MICCAI_TRAIN


def dataset(root: Path, scans: dict[str, Path]) -> Path:
    """Link scans into a dataset, by their entities."""
    for name, scan in scans.items():
        (folder := root.joinpath(*name.split("_"), "anat")).mkdir(parents=True)
        (folder / f"{name}_T1w.nii.gz").symlink_to(scan.resolve())
    (root / "dataset_description.json").write_text(json.dumps({"Name": "Links", "BIDSVersion": "1.10.0"}))
    return root


def timed(job: str, raw: Path, out: Path, *words: object) -> float:
    seconds, memory = measure([*COMMAND, raw, out, *map(str, words)])
    row(job, f"{seconds:.1f}", f"{memory:.2f}")
    return seconds


def modes(scratch: Path, args: argparse.Namespace) -> None:
    raw = dataset(scratch / "raw", {f"sub-a_ses-{n}": DATA.validation_scan(1004, n).scan for n in (1, 2)})
    one = "participant", "--nprocs", 2, "--session-label", 1
    timed("One scan", raw, scratch / "one", *one)
    timed("One scan, both atlases", raw, scratch / "both", *one, "--atlas", "neuromorphometrics", "dkt")
    timed("One scan, --longitudinal", raw, scratch / "single", *one, "--longitudinal")
    both = "participant", "--nprocs", 2
    timed("Two sessions, side by side", raw, scratch / "apart", *both)
    timed("Two sessions, --longitudinal", raw, scratch / "pair", *both, "--longitudinal")


def throughput(scratch: Path, args: argparse.Namespace) -> None:
    raw = dataset(scratch / "raw", {f"sub-{n}": DATA.head("02", "T1w") for n in range(args.scans)})
    one = "participant", "--nprocs", 1, "--participant-label", 0
    before = timed("One scan on one thread", raw, scratch / "before", *one)
    many = timed(f"{args.scans} scans on two cores", raw, scratch / "many", "participant", "--nprocs", 2)
    after = timed("One scan on one thread, again", raw, scratch / "after", *one)
    row("The rate of the many, over that of the one", f"{args.scans * (before + after) / 2 / many:.2f}", "")
    files = [path for path in (scratch / "many").rglob("sub-0[_.]*") if path.is_file()]
    row("A subject's files, and their MB", len(files), f"{sum(f.stat().st_size for f in files) / 1e6:.1f}")


def group(scratch: Path, args: argparse.Namespace) -> None:
    """All subjects are copies of one labelling, with pages, covariates and ratings of their own."""
    raw = dataset(scratch / "raw", {f"sub-s{n}": DATA.head("06") for n in range(args.subjects)})
    out = scratch / "out"
    measure([*COMMAND, raw, out, "participant", "--participant-label", "s0"])
    pages = SubjectPages(Options(raw, out), Covariates(raw), Dataset(raw))
    files = [path for path in (out / "sub-s0").rglob("*") if path.is_file()]
    for n in range(1, args.subjects):
        for path in files:
            copy = out / str(path.relative_to(out)).replace("sub-s0", f"sub-s{n}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".json":
                copy.write_text(path.read_text().replace("sub-s0", f"sub-s{n}").replace('"s0"', f'"s{n}"'))
            else:
                copy.hardlink_to(path)
        pages.update(f"s{n}")
    people = (f"sub-s{n}\t{20 + n % 60}\tsite {n % 7}\n" for n in range(args.subjects))
    (raw / "participants.tsv").write_text("".join(["participant_id\tage\tsite\n", *people]))
    ratings = (f"sub-s{n}\t{'pass' if n % 20 else 'fail'}\n" for n in range(args.subjects))
    (scratch / "ratings.tsv").write_text("".join(["labelling\trating\n", *ratings]))
    flags = "--ratings", scratch / "ratings.tsv", "--nprocs", 2
    timed(f"The group level, {args.subjects} labellings", raw, out, "group", *flags)
    row("Its page, in MB", f"{(out / 'group.html').stat().st_size / 1e6:.1f}", "")
    row(
        "A picture for review, in kB", next(out.glob("sub-s0/figures/*review.svg")).stat().st_size // 1000, ""
    )
    time_review(out / "review.html")


def training(scratch: Path, args: argparse.Namespace) -> None:
    raw = DATA.root / "miccai-train"
    flags = "--reference", raw / "derivatives/manual", "--train", "mine", "--nprocs", 2
    timed("Training on 15 scans", raw, scratch / "out", "group", *flags)


def quick_training(scratch: Path, args: argparse.Namespace) -> None:
    raw = DATA.root / "mindboggle"
    flags = "--reference", raw / "derivatives/manual", "--train", "mine", "--nprocs", 2, "--preset", "quick"
    timed(
        "Quick training on 5 scans",
        raw,
        scratch / "out",
        "group",
        *flags,
        "--participant-label",
        *MICCAI_TRAIN[:5],
    )


def main() -> None:
    parts = {part.__name__: part for part in (modes, throughput, group, training, quick_training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--scans", type=int, default=10, help="for throughput")
    parser.add_argument("--subjects", type=int, default=5000, help="for the group level")
    args = parser.parse_args()
    row("Job", "Seconds", "GB of the largest process")
    for name in args.only:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), args)


if __name__ == "__main__":
    main()
