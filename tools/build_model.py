"""Rebuild the bundled template and model from the data folder. An interrupted build resumes."""

import argparse
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from bids_fil.io.read import read_label_map
from bids_fil.io.text import read_table
from bids_fil.model.lookup import read_lookup
from bids_fil.model.settings import PRESETS
from bids_fil.model.storage import BUNDLED, load_model
from bids_fil.tissue.context import network_from
from bids_fil.tissue.template import Template
from bids_fil.training.examples import Example
from bids_fil.training.template import refine_template
from bids_fil.training.train import train_model
from bids_fil.training.workspace import Workspace, checkpointed
from tools.anatomy import Anatomy
from tools.head_maps import start_template
from tools.tissue_network import train_tissue_network

TEMPLATE_HEADS = range(1, 16)  # the other head maps are kept for checks
NETWORK_STEPS = 10_000
LICENSE = "CC-BY-NC-4.0 (labels, context) and CC-BY-SA-3.0 (template): for non-commercial use only"
DESCRIPTION = (
    "134 regions, learned from the 15 training scans of the MICCAI 2012 Grand Challenge on Multi-Atlas "
    "Labeling. The scans originate from the OASIS project. Labels provided by Neuromorphometrics, Inc. "
    "(http://Neuromorphometrics.com/) under academic subscription. The tissue template was made from "
    "SynthSeg's head maps (Billot et al.) and the IXI dataset (https://brain-development.org/ixi-dataset/)."
)


@cache
def announce(stage: str) -> None:
    print(time.strftime("%H:%M:%S"), stage, flush=True)


def progress(stage: str, done: float) -> None:
    announce(stage)


def build_template(data: Path, work: Path) -> Template:
    def from_head_maps() -> dict:
        heads = [read_label_map(data / f"head-maps/head-{n:02}.nii.gz").volume for n in TEMPLATE_HEADS]
        return start_template(heads, progress).to_arrays()

    people = read_table(data / "ixi-2mm/participants.tsv", required=("participant_id", "use"))
    names = [person["participant_id"] for person in people if person["use"] == "train"]
    scans = [Example(n, n, (data / f"ixi-2mm/{n}/anat/{n}_T1w.nii.gz",), None) for n in names]
    with threadpool_limits(1, "blas"):
        first = Template.from_arrays(checkpointed(work / "head-maps", from_head_maps))
        return refine_template(Workspace(work / "ixi", scans, first), progress)


def add_network(workspace: Workspace) -> Template:
    """Return the workspace's template with a tissue network, trained on its examples."""

    def anatomy(n: int) -> Anatomy:
        announce("taking the anatomies apart")
        fitted, labels = workspace.fitted(n), workspace.examples[n].labels
        assert labels is not None
        return Anatomy.of(fitted, read_label_map(labels, like=fitted.scans[0]).volume)

    def compute() -> dict:
        anatomies = [anatomy(n) for n in range(len(workspace.examples))]
        return train_tissue_network(
            anatomies, NETWORK_STEPS, partial(progress, "training the tissue network")
        ).to_arrays("network")

    with threadpool_limits(1, "blas"):
        return replace(
            workspace.template, network=network_from(checkpointed(workspace.folder / "network", compute))
        )


def training_examples(data: Path) -> list[Example]:
    root = data / "miccai-train"
    return [
        Example(
            n, n, (root / f"{n}/anat/{n}_T1w.nii.gz",), root / f"derivatives/manual/{n}/anat/{n}_dseg.nii.gz"
        )
        for n in sorted(path.name for path in root.glob("sub-*"))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds head-maps, ixi-2mm and miccai-train")
    parser.add_argument("work", type=Path, help="for intermediate results; empty it after changing the code")
    parser.add_argument("--out", type=Path, default=BUNDLED)
    parser.add_argument(
        "--template", type=load_model, metavar="MODEL", help="keep this model's tissue template"
    )
    args = parser.parse_args()
    template = (
        Template(args.template.template.data) if args.template else build_template(args.data, args.work)
    )
    examples = training_examples(args.data)
    model = train_model(
        examples,
        read_lookup(args.data / "miccai-train/derivatives/manual/dseg.tsv"),
        PRESETS["default"],
        name="neuromorphometrics",
        template=add_network(Workspace(args.work / "miccai", examples, template)),
        work_dir=args.work / "miccai",
        license=LICENSE,
        description=DESCRIPTION,
        progress=progress,
    )
    model.save(args.out)
    announce(f"wrote {args.out}")


if __name__ == "__main__":
    main()
