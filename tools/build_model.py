"""Rebuild the bundled template, models and bridge from the data folder. An interrupted build resumes."""

import argparse
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from bids_fil.image.grid import Array
from bids_fil.io.array_store import ArrayStore
from bids_fil.io.read import read_label_map
from bids_fil.model.lookup_files import read_lookup
from bids_fil.model.model import Model
from bids_fil.model.settings import TrainingSettings
from bids_fil.model.storage import BUNDLED, load_model
from bids_fil.network.network import Network
from bids_fil.tissue.context import network_from
from bids_fil.tissue.template import Template
from bids_fil.training.examples import Example
from bids_fil.training.template import refine_template
from bids_fil.training.train import train_model
from bids_fil.training.workspace import Workspace
from tools.anatomy import Anatomy
from tools.bridge import build_bridge
from tools.data import HEAD_MAPS_TRAIN, IXI_TRAIN, MICCAI_JOINING, MICCAI_TRAIN, DataFolder, LabelledScan
from tools.head_maps import ROUNDS, start_template
from tools.tissue_network import trained, untrained

LICENSE = "CC-BY-NC-4.0 (labels, context) and CC-BY-SA-3.0 (template): for non-commercial use only"
DESCRIPTION = (
    "134 regions, learned from {scans} of the MICCAI 2012 Grand Challenge on Multi-Atlas "
    "Labeling. The scans originate from the OASIS project. Labels provided by Neuromorphometrics, Inc. "
    "(http://Neuromorphometrics.com/) under academic subscription. The tissue template was made from "
    "SynthSeg's head maps (Billot et al.) and the IXI dataset (https://brain-development.org/ixi-dataset/)."
)
DKT_LICENSE = (
    "CC-BY-NC-SA-3.0 (labels), CC-BY-NC-4.0 (encoder, context) and CC-BY-SA-3.0 (template): "
    "for non-commercial use only"
)
DKT_DESCRIPTION = (
    "The 62 cortical regions of the Desikan-Killiany-Tourville protocol, learned from 15 scans of "
    "Mindboggle-101: Klein and Tourville (2012), 101 labeled brain images and a consistent human cortical "
    "labeling protocol, doi:10.3389/fnins.2012.00171. The scans originate from the OASIS project. The "
    "encoder and the tissue network are those of the neuromorphometrics model, whose labels were provided by "
    "Neuromorphometrics, Inc. (http://Neuromorphometrics.com/) under academic subscription."
)
DKT_SETTINGS = TrainingSettings(base_encoder=True)
_JOINING_STEPS, _JOINING_PACE = 0.06, 0.2  # of the tissue network's first training


@dataclass(frozen=True)
class Recipe:
    """What a model is built from, and for how long. The defaults are the bundled model's."""

    head_maps: Sequence[int] = HEAD_MAPS_TRAIN
    template_rounds: int = len(ROUNDS)
    ixi: Sequence[int] = IXI_TRAIN
    miccai: Sequence[int] = MICCAI_TRAIN
    joining: Sequence[int] = MICCAI_JOINING  # of the validation scans
    network_steps: int = 10_000
    settings: TrainingSettings = field(default_factory=TrainingSettings)

    @property
    def description(self) -> str:
        joined = f" and {len(self.joining)} of the test scans" if self.joining else ""
        return DESCRIPTION.format(scans=f"the {len(self.miccai)} training scans{joined}")


@cache
def announce(stage: str) -> None:
    print(time.strftime("%H:%M:%S"), stage, flush=True)


def progress(stage: str, done: float) -> None:
    announce(stage)


def build_model(data: DataFolder, work: Path, recipe: Recipe, template: Template | None = None) -> Model:
    """Make a template unless one is given, train its tissue network, and train the labels around both."""
    with threadpool_limits(1, "blas"):
        template = template or build_template(data, work, recipe)
        scans = [*map(data.training_scan, recipe.miccai), *map(data.validation_scan, recipe.joining)]
        workspace = Workspace(work / "miccai", examples_of(scans), template)
        template = replace(template, network=build_network(workspace, recipe))
    return train_model(
        workspace.examples,
        read_lookup(data.lookup_table),
        recipe.settings,
        name="neuromorphometrics",
        template=template,
        work_dir=workspace.root,
        license=LICENSE,
        description=recipe.description,
        progress=progress,
    )


def build_dkt(data: DataFolder, work: Path, base: Model) -> Model:
    return train_model(
        examples_of(map(data.dkt_scan, MICCAI_TRAIN)),
        read_lookup(data.dkt_lookup_table),
        DKT_SETTINGS,
        name="dkt",
        template=base.template,
        base=base.label_model,
        work_dir=work / "dkt",
        license=DKT_LICENSE,
        description=DKT_DESCRIPTION,
        progress=progress,
    )


def build_template(data: DataFolder, work: Path, recipe: Recipe) -> Template:
    def from_head_maps() -> dict[str, Array]:
        heads = [read_label_map(data.head_map(number)).volume for number in recipe.head_maps]
        return start_template(heads, recipe.template_rounds, progress).to_arrays()

    scans = [Example(one.name, one.name, (one.scan,), None) for one in map(data.ixi_scan, recipe.ixi)]
    first = Template.from_arrays(ArrayStore.checkpointed(work / "head-maps", from_head_maps))
    return refine_template(Workspace(work / "ixi", scans, first), progress)


def build_network(workspace: Workspace, recipe: Recipe) -> Network:
    """The people who join come in at the end, and count twice, since only they are old."""
    first, joining = list(range(len(recipe.miccai))), list(range(len(recipe.miccai), len(workspace.examples)))

    @cache
    def anatomy(n: int) -> Anatomy:
        announce("taking the anatomies apart")
        fitted = workspace.fitted(n)
        return Anatomy.of(fitted, workspace.examples[n].read_label_map(fitted.scans[0]).volume)

    def train(name: str, start: Network, members: Sequence[int], steps: int, pace: float) -> Network:
        def compute() -> dict[str, Array]:
            report = partial(progress, f"training the tissue {name}")
            return trained(start, list(map(anatomy, members)), steps, pace, report).to_arrays("network")

        return network_from(ArrayStore.checkpointed(workspace.folder / name, compute))

    network = train("network", untrained(), first, recipe.network_steps, 1)
    if not joining:
        return network
    steps = round(_JOINING_STEPS * recipe.network_steps)
    return train("network-joined", network, first + 2 * joining, steps, _JOINING_PACE)


def examples_of(scans: Iterable[LabelledScan]) -> list[Example]:
    return [Example(one.name, one.name, (one.scan,), one.labels) for one in scans]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real scans; see docs/data.md")
    parser.add_argument("work", type=Path, help="for intermediate results; empty it after changing the code")
    parser.add_argument("--out", type=Path, default=BUNDLED)
    parser.add_argument("--template", type=load_model, metavar="MODEL", help="keep this model's template")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--only-dkt", action="store_true", help="keep the model in --out, and add dkt to it")
    only(
        "--only-bridge", action="store_true", help="keep the models in --out, and add the bridge to MNI space"
    )
    only(
        "--validation", action="store_true", help="learn from the training scans alone; no dkt and no bridge"
    )
    args = parser.parse_args()
    if args.validation and args.out == BUNDLED:
        parser.error("--validation needs an --out of its own")
    data, kept = DataFolder(args.data), Template(args.template.template.data) if args.template else None
    if not (args.only_dkt or args.only_bridge):
        build_model(data, args.work, Recipe(joining=()) if args.validation else Recipe(), kept).save(args.out)
    if not args.validation:
        base = load_model(args.out)
        if not args.only_bridge:
            build_dkt(data, args.work, base).save_add_on(args.out / "dkt", base)
        if not args.only_dkt:
            announce("labelling the MNI template")
            build_bridge(data, base).save(args.out)
    announce(f"wrote {args.out}")


if __name__ == "__main__":
    main()
