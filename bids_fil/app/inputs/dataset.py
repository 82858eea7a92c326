"""The input dataset: its description, its subjects, and each subject's anatomical scans.

pybids parses and filters the names, but no ``BIDSLayout`` is built: that would index every subject,
and fail on errors in folders that are never read.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from bids.layout import Config, parse_file_entities
from bids_validator import BIDSValidator

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.filenames import (
    images_in,
    is_not_magnitude,
    output_entities,
    preference,
    without_dots,
)
from bids_fil.app.inputs.filters import read_filters
from bids_fil.app.inputs.lesions import is_lesion_mask, masks_for
from bids_fil.app.names import LABEL, RIGID_SPACES, Entities, entities_in
from bids_fil.app.options import OTHER_CONTRASTS, SUFFIXES
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_folder, is_listed
from bids_fil.io.source import Frame, ImageSource
from bids_fil.io.text import read_json, read_text

log = logging.getLogger(__name__)

RAW, DERIVATIVE, STUDY = "raw", "derivative", "study"


@dataclass(frozen=True)
class Anatomical:
    """One scan: a file, or one volume of a PDT2 file."""

    root: Path
    relative: str
    entities: Entities
    contrast: str
    frame: int | None
    selected: bool  # the filter file accepts it
    lesion_masks: tuple[str, ...] = ()  # relative paths of those that fit it best; more than one is a fault

    @property
    def path(self) -> Path:
        return self.root / self.relative

    @property
    def source(self) -> ImageSource:
        return self.path if self.frame is None else Frame(self.path, self.frame)

    @property
    def uri(self) -> str:
        return f"bids:raw:{quote(os.fsencode(self.relative), safe='/+')}"

    @property
    def session(self) -> str | None:
        return dict(self.entities).get("ses")


class Dataset:
    """Checks the description when it is opened, and a subject's names when its scans are listed."""

    def __init__(
        self,
        root: Path,
        filter_file: Path | None = None,
        *,
        strict: bool = True,
        others: Collection[str] = (),
    ) -> None:
        """``others`` are the contrasts to list besides the validated ones."""
        self.root = root
        self._strict = strict
        self._suffixes = [suffix for suffix in SUFFIXES if suffix not in OTHER_CONTRASTS or suffix in others]
        self._configs = [Config.load("bids"), Config.load("derivatives")]
        self._validator = BIDSValidator()
        self.kind = self._check_description()
        known = [entity for config in self._configs for entity in config.entities]
        self._filters = read_filters(filter_file, [*known, "cohort"]) if filter_file else {}
        ignore_file = root / ".bidsignore"
        lines = read_text(ignore_file).splitlines() if exists(ignore_file) else []
        self._ignored = [line.strip().removeprefix("**/").strip("/") for line in lines if line.strip()]

    def subjects(self) -> list[str]:
        return self._labels(self.root, "sub")

    def scans(self, subject: str, sessions: Sequence[str] = ()) -> list[Anatomical]:
        """Return the subject's scans of the known contrasts; with ``sessions``, only in those."""
        try:
            return self._scans(subject, sessions)
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}. Check its permissions.") from error

    def _scans(self, subject: str, sessions: Sequence[str]) -> list[Anatomical]:
        top = self.root / f"sub-{subject}"
        folders = [
            top / f"ses-{label}" for label in self._labels(top, "ses") if label in sessions or not sessions
        ]
        found: dict[tuple[Entities, str], Anatomical] = {}
        for folder in folders if sessions else [top, *folders]:
            for path in images_in(folder):
                log.warning("%s: passed over, because it is not in an anat folder.", self._relative(path))
            images = sorted(images_in(folder / "anat"), key=preference)
            masks = [path for path in images if is_lesion_mask(path.name)]
            for path in (path for path in images if path not in masks):
                for scan in self._interpret(path):
                    scan = replace(scan, lesion_masks=masks_for(scan.relative, map(self._relative, masks)))
                    rival = found.get((scan.entities, scan.contrast))
                    if rival is None or (scan.selected and not rival.selected):
                        found[scan.entities, scan.contrast] = scan
                    elif scan.selected:
                        log.warning(
                            "%s: passed over as %s, because %s has the same entities.",
                            *(scan.relative, scan.contrast, rival.path.name),
                        )
            used = {mask for scan in found.values() for mask in scan.lesion_masks}
            for mask in sorted(set(map(self._relative, masks)) - used):
                log.warning("%s: not used, because it is the lesion mask of no scan beside it.", mask)
        return sorted(self._without_resampled(list(found.values())), key=lambda scan: scan.entities)

    def _without_resampled(self, scans: list[Anatomical]) -> Iterator[Anatomical]:
        """Unless the filter names a space, a derivative's scan is a native one, at best without a space."""
        unmoved = {(s.session, s.contrast) for s in scans if s.selected and "space" not in dict(s.entities)}
        for scan in scans:
            space = dict(scan.entities).get("space")
            if self.kind == DERIVATIVE and space and not self._filters_by("space", scan.contrast):
                native = space in RIGID_SPACES and (scan.session, scan.contrast) not in unmoved
                scan = replace(scan, selected=scan.selected and native)
            yield scan

    def _filters_by(self, entity: str, contrast: str) -> bool:
        return contrast.lower() in self._filters and entity in self._filters[contrast.lower()].allowed

    def _interpret(self, path: Path) -> Iterator[Anatomical]:
        relative = self._relative(path)
        # The validator knows the names of raw data alone.
        valid = self.kind == DERIVATIVE or self._validator.is_bids(f"/{relative}")
        # From the name alone: pybids takes the first match, which a folder's name could supply.
        parsed: dict[str, Any] = parse_file_entities(f"/anat/{without_dots(path.name)}", config=self._configs)
        parsed |= {key: value for key, value in entities_in(path.name).items() if key in ("space", "cohort")}
        suffix = parsed.get("suffix", "")
        if suffix not in self._suffixes or parsed.get("extension") not in (".nii", ".nii.gz"):
            if not valid:
                log.warning(
                    "%s: passed over for its name, which should end in _SUFFIX.nii[.gz] with one of %s.",
                    *(relative, ", ".join(self._suffixes)),
                )
            return
        if not valid:
            if self._is_ignored(relative):
                log.warning(
                    "%s: passed over, because its name is not valid and .bidsignore lists it.", relative
                )
                return
            self._invalid(
                f"{relative}: not a valid BIDS name. Expected the folder's sub- and ses-, then any of "
                "task-, acq-, ce-, rec-, run-, echo-, part- and chunk- in this order, "
                "with labels of letters and digits."
            )
        if is_not_magnitude(path, parsed.get("part")):
            log.info("%s: passed over, because it is not a magnitude image.", relative)
            return
        entities = output_entities(PurePosixPath(relative))
        parsed |= {"subject": dict(entities)["sub"], "session": dict(entities).get("ses")}
        contrasts = SUFFIXES[suffix]
        for frame, contrast in enumerate(contrasts):
            filters = (self._filters.get(key.lower()) for key in {suffix, contrast})
            selected = all(one.accepts(parsed) for one in filters if one)
            if self.kind == DERIVATIVE and not self._filters_by("desc", contrast):
                selected &= parsed.get("desc", "preproc") == "preproc"
            yield Anatomical(
                self.root, relative, entities, contrast, frame if contrasts[1:] else None, selected
            )

    def _check_description(self) -> str:
        """Return the kind of dataset: raw, derivative or study."""
        path = self.root / "dataset_description.json"
        if not is_listed(path):
            self._invalid(
                f"{self.root} is not a BIDS dataset: it has no dataset_description.json."
                f"{self.where_raw_data_are()}"
            )
            return RAW
        try:
            fields = {key.strip().lower(): value for key, value in read_json(path).items()}
        except InputError as error:
            self._invalid(str(error))
            return RAW
        if missing := [key for key in ("Name", "BIDSVersion") if key.lower() not in fields]:
            self._invalid(f"{path}: lacks {' and '.join(missing)}, which BIDS requires.")
        older = DERIVATIVE if "pipelinedescription" in fields else RAW
        return str(fields.get("datasettype", older)).strip().lower()

    def where_raw_data_are(self) -> str:
        """Return a sentence for whoever gave a study's folder in place of a dataset in it; else nothing."""
        for pattern in "rawbids", "rawdata", "sourcedata", "sourcedata/*":
            if found := sorted(self.root.glob(f"{pattern}/dataset_description.json")):
                return f" Its raw data seem to be in {found[0].parent}: give that folder."
        return ""

    def _invalid(self, message: str) -> None:
        if self._strict:
            raise RunError(ExitCode.NOT_BIDS, f"{message} To go on regardless, add --skip-bids-validation.")
        log.warning("%s", message)

    def _labels(self, folder: Path, entity: str) -> list[str]:
        labels = []
        for path in folder.iterdir():
            if path.name.lower().startswith(f"{entity}-") and is_folder(path):
                label = path.name.removeprefix(f"{entity}-")
                if LABEL.fullmatch(label):
                    labels.append(label)
                else:
                    log.warning(
                        "%s: passed over for its name, which should be %s- and then letters and digits.",
                        *(self._relative(path), entity),
                    )
        return sorted(labels)

    def _is_ignored(self, relative: str) -> bool:
        return any(
            fnmatchcase(f"/{relative}/", f"*/{pattern}/*")
            for pattern in self._ignored
            if pattern[:1] not in "#!"
        )

    def _relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()
