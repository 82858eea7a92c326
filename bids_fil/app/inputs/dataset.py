"""The input dataset: its description, its subjects, and each subject's anatomical scans.

pybids parses and filters the names, but no ``BIDSLayout`` is built: that would index every subject,
and fail on errors in folders that are never read.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from bids.layout import Config, parse_file_entities
from bids_validator import BIDSValidator

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.anatomical import Anatomical
from bids_fil.app.inputs.filenames import (
    images_in,
    is_image,
    is_not_magnitude,
    output_entities,
    preference,
    without_dots,
)
from bids_fil.app.inputs.filters import read_filters
from bids_fil.app.inputs.lesions import is_lesion_mask, masks_for, may_be_lesion_mask
from bids_fil.app.names import LABEL, Entities, copy_rank, entities_in, template_space_of
from bids_fil.app.options import OTHER_CONTRASTS, SUFFIXES
from bids_fil.errors import InputError
from bids_fil.io.files import exists, is_folder, is_listed
from bids_fil.io.text import read_json, read_text

log = logging.getLogger(__name__)

RAW, DERIVATIVE, STUDY = "raw", "derivative", "study"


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

    def sessions(self, subject: str) -> list[str]:
        return self._labels(self.root / f"sub-{subject}", "ses")

    def possible_masks(self, subject: str) -> list[str]:
        """Return the images that may be meant as lesion masks, in any of the subject's folders."""

        def within(home: Path) -> Iterator[Path]:
            found = (
                path for deep in ("*", "*/*", "ses-*/*/*") for path in (home / f"sub-{subject}").glob(deep)
            )
            return (path for path in found if is_image(path.name))

        own = [path for path in within(self.root) if may_be_lesion_mask(path.name)]
        derived = [path for home in self._derivatives for path in within(home) if is_lesion_mask(path.name)]
        return sorted(map(self._relative, own + derived))

    @cached_property
    def _derivatives(self) -> list[Path]:
        pipelines = (path for path in self.root.glob("derivatives/*/") if not path.name.startswith("sub-"))
        return [self.root / "derivatives", *(path for path in pipelines if os.access(path, os.X_OK))]

    def _scans(self, subject: str, sessions: Sequence[str]) -> list[Anatomical]:
        top, labels = self.root / f"sub-{subject}", self.sessions(subject)
        # A mask above the sessions belongs to the one that it names, or to the only one.
        above = images_in(top / "anat")
        sole = len(labels) == 1 and all(may_be_lesion_mask(path.name) for path in above)
        inherited = [path for path in above if sole or "ses" in entities_in(path.name)]
        found = [] if sessions else self._scans_in(top, [])
        for label in (label for label in labels if label in sessions or not sessions):
            found += self._scans_in(top / f"ses-{label}", inherited)
        return sorted(self._without_resampled(found), key=lambda scan: scan.entities)

    def _scans_in(self, folder: Path, inherited: Sequence[Path]) -> list[Anatomical]:
        for path in images_in(folder):
            if not may_be_lesion_mask(path.name):
                log.warning("%s: passed over, because it is not in an anat folder.", self._relative(path))
        images = sorted(images_in(folder / "anat"), key=preference)
        found: dict[tuple[Entities, str], Anatomical] = {}
        for path in (path for path in images if not may_be_lesion_mask(path.name)):
            for scan in self._interpret(path):
                rival = found.get((scan.entities, scan.contrast))
                if rival is None or (scan.selected and not rival.selected):
                    found[scan.entities, scan.contrast] = scan
                elif scan.selected:
                    log.warning(
                        "%s: passed over as %s, because %s has the same entities.",
                        *(scan.relative, scan.contrast, rival.path.name),
                    )
        masks = [self._relative(path) for path in (*images, *inherited) if is_lesion_mask(path.name)]
        contrasts = {contrast for _, contrast in found}
        scans = [
            replace(one, lesion_masks=masks_for(one.relative, masks, contrasts)) for one in found.values()
        ]
        masked = tuple(scan for scan in scans if scan.lesion_masks)
        return [replace(scan, neighbours=masked) for scan in scans]

    def _without_resampled(self, scans: list[Anatomical]) -> Iterator[Anatomical]:
        """Unless the filter names a space, take a derivative's least resampled copy of the head's size."""
        native = [scan for scan in scans if scan.selected and not template_space_of(scan.entities)]
        unmoved = {(scan.session, scan.contrast) for scan in native if "space" not in dict(scan.entities)}
        best: dict[tuple[Entities, str], Anatomical] = {}
        for scan in sorted(native, key=lambda scan: copy_rank(scan.entities)):
            if "space" not in dict(scan.entities) or (scan.session, scan.contrast) not in unmoved:
                best.setdefault((scan.acquisition, scan.contrast), scan)
        for scan in scans:
            if self.kind == DERIVATIVE and not self._filters_by("space", scan.contrast):
                scan = replace(scan, selected=best.get((scan.acquisition, scan.contrast)) is scan)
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
