"""What the user asked for. The command line fills this in, and both levels read it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from bids_fil.model.settings import DEFAULT_REFINEMENTS

# By all their names: the BIDS execution specification has its own.
LEVELS = {"participant": "participant", "group": "group", "subject": "participant", "dataset": "group"}
MOUNTED_VARIABLE = "BIDS_FIL_OUTPUT_IS_MOUNTED"  # if set, an output on the root file system is refused
_Saved = Literal["confidence", "corrected", "thickness", "transforms"]
# What --output-spaces adds: the fields and the figure, and the images at each resolution.
_InSpace = Literal["MNI152NLin2009cAsym", "MNI152NLin2009cAsym:res-1", "MNI152NLin2009cAsym:res-2"]
Extra = Literal[_Saved, _InSpace]
EXTRAS: tuple[Extra, ...] = get_args(_Saved)
MNI_IMAGES: dict[int, Extra] = {1: "MNI152NLin2009cAsym:res-1", 2: "MNI152NLin2009cAsym:res-2"}
CONTRASTS = ("T1w", "UNIT1", "T2w", "PDw", "FLAIR")
COLLECTIONS = ("MEGRE", "MESE", "VFA", "IRT1", "MP2RAGE", "MPM", "MTS", "MTR")  # of several files each
# The other anatomical suffixes of BIDS. They are labelled only if asked for, and have not been validated.
OTHER_CONTRASTS = (
    *("T2starw", "inplaneT1", "inplaneT2", "angio", "T2star", "FLASH"),
    *("T1map", "T2map", "T2starmap", "R1map", "R2map", "R2starmap", "PDmap", "MTRmap", "MTsat", "T1rho"),
    *("MWFmap", "MTVmap", "Chimap", "S0map", "M0map"),
    *COLLECTIONS,
)
# The contrast of each volume, by suffix. Where two files give the same scan, the earlier suffix wins.
SUFFIXES = {
    **{contrast: (contrast,) for contrast in CONTRASTS + OTHER_CONTRASTS},
    "PD": ("PDw",),
    "PDT2": ("PDw", "T2w"),
}

ContrastSet = tuple[str, ...]  # the labelling lies on the grid of the first


@dataclass(frozen=True)
class Options:
    """Paths are absolute, and labels carry no ``sub-`` or ``ses-``. An empty selection means all."""

    bids_dir: Path
    output_dir: Path
    level: str = "participant"

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    sessions_by_subject: dict[str, tuple[str, ...]] = field(default_factory=dict)  # in place of ``sessions``
    filter_file: Path | None = None
    contrasts: tuple[ContrastSet, ...] = ()  # empty: the default set of each session
    shard: tuple[int, int] | None = None  # (I, N), counted from 1
    skip_validation: bool = False

    atlases: tuple[str, ...] = ()  # of the bundled ones; empty: the default one, or all that a folder has
    model: Path | None = None  # in their place
    longitudinal: bool = False
    refinements: int = DEFAULT_REFINEMENTS
    save: frozenset[Extra] = frozenset()  # --output-spaces too
    overwrite: bool = False

    reference: Path | None = None
    group_by: tuple[str, ...] = ()
    ratings: tuple[Path, ...] = ()
    train: str | None = None
    folds: int | None = None
    preset: str = "default"
    settings_file: Path | None = None
    setting_overrides: dict[str, Any] = field(default_factory=dict)  # only the flags that were given

    nprocs: int | None = None
    mem_gb: float | None = None
    work_dir: Path | None = None
    verbosity: int = 0  # negative: warnings and errors only

    def sessions_of(self, subject: str) -> tuple[str, ...]:
        return self.sessions_by_subject.get(subject, self.sessions)

    @property
    def scratch(self) -> Path:
        """The folder for intermediate files. Whoever needs it creates it."""
        return self.work_dir or self.output_dir / ".work"
