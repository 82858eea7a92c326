"""What a job still needs: which of its labellings are up to date, and which have to be made."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bids_fil.app.inputs.discovery import Job
from bids_fil.app.names import Files
from bids_fil.app.options import Extra, Options
from bids_fil.app.outputs import store
from bids_fil.app.outputs.edits import adopt_edit, holds_edit
from bids_fil.app.outputs.records import InputFile, ModelId, Recipe, Sidecar, read_finished
from bids_fil.errors import InputError
from bids_fil.io.files import checksum, exists, is_dangling, reading
from bids_fil.io.read import inspect_scan
from bids_fil.io.source import Frame
from bids_fil.model.model import Model
from bids_fil.version import __version__

log = logging.getLogger(__name__)

_CAUSES = {
    "inputs": "a scan",
    "lesion_mask": "the lesion mask",
    "series": "the person's series of scans",
    "model": "the model",
    "refinements": "--refinements",
    "software_version": "the version of bids-fil",
}
_WAY_OUT = "To discard it and label the scan again, add --overwrite."


class Inputs(NamedTuple):
    scans: tuple[InputFile, ...]
    lesion_mask: InputFile | None


@dataclass(frozen=True, eq=False)
class Target:
    """A labelling that has to be made."""

    model: Model
    files: Files
    recipe: Recipe
    save: frozenset[Extra]
    cause: str = ""  # what has changed, if it was made before
    edited: Sidecar | None = None  # of a label map that stays, and only lacks files beside it


@dataclass(frozen=True, eq=False)
class Planner:
    """Looks at one job's files in the output folder, and changes none but the records of an edit."""

    job: Job
    options: Options
    requested: Sequence[Model]
    others: Sequence[Model]  # the folder's other atlases, which share files with the requested ones

    @cached_property
    def files(self) -> dict[Model, Files]:
        root, name = self.options.output_dir, self.job.name
        return {model: ModelId.of(model).files(root, name) for model in (*self.requested, *self.others)}

    @cached_property
    def previous(self) -> dict[Model, Sidecar]:
        found = {}
        for model, files in self.files.items():
            try:
                found[model] = read_finished(files.root, files.sidecar).sidecar
            except InputError:  # absent or damaged
                continue
        return found

    @cached_property
    def protected(self) -> list[Model]:
        """The atlases whose label map was edited, and may not be replaced."""
        replaced = self.requested if self.options.overwrite else ()
        return [model for model, files in self.files.items() if model not in replaced and holds_edit(files)]

    @property
    def earlier_inputs(self) -> list[Inputs]:
        return [Inputs(one.recipe.inputs, one.recipe.lesion_mask) for one in self.previous.values()]

    def identify(self) -> Inputs:
        known = [file for scans, mask in self.earlier_inputs for file in (*scans, mask)]
        root, mask = self.options.bids_dir, self.job.lesion_mask
        return Inputs(
            tuple(_identify(root, scan.relative, scan.frame, known) for scan in self.job.scans),
            _identify(root, mask, None, known) if mask else None,
        )

    def targets(self, inputs: Inputs, series: str | None, *, anew: bool = False) -> list[Target]:
        """The scan's other atlases stay as they are, unless they were made from other inputs."""
        redo = anew or self.options.overwrite
        found = [self._target(model, inputs, series, redo, self.options.save) for model in self.requested]
        if any(found):
            for model in self.others:
                recipe = self.previous[model].recipe if model in self.previous else None
                if recipe and (
                    anew or (recipe.inputs, recipe.lesion_mask, recipe.series) != (*inputs, series)
                ):
                    found.append(self._target(model, inputs, series, True, frozenset()))
        return [target for target in found if target]

    def _target(
        self, model: Model, inputs: Inputs, series: str | None, redo: bool, save: frozenset[Extra]
    ) -> Target | None:
        files, previous = self.files[model], self.previous.get(model)
        recipe = Recipe(
            inputs=inputs.scans,
            lesion_mask=inputs.lesion_mask,
            series=series,
            model=ModelId.of(model),
            refinements=self.options.refinements,
            software_version=__version__,
        )
        if model in self.protected:
            return self._around_edit(model, recipe, save)
        if previous and previous.recipe != recipe:
            return Target(model, files, recipe, save, _change(previous.recipe, recipe))
        if previous and not redo:
            if save <= set(previous.saved) and all(map(exists, store.expected_files(files, save))):
                return None
            save |= set(previous.saved)  # they are still valid, and should not vanish
        return Target(model, files, recipe, save)

    def _around_edit(self, model: Model, recipe: Recipe, save: frozenset[Extra]) -> Target | None:
        """Keep the label map, and add what is missing beside it if that would be made as the map was."""
        files = self.files[model]
        try:
            finished = read_finished(files.root, files.sidecar)
            previous = adopt_edit(finished, model.lookup, self.options.bids_dir).sidecar
        except InputError as error:
            raise InputError(
                f"{error} {files.labels.name} may hold corrections, and is kept. {_WAY_OUT}"
            ) from error
        if recipe != previous.recipe:
            change = _change(previous.recipe, recipe)
            message = f"{files.labels.name}: kept as it was edited, though {change} changed. {_WAY_OUT}"
            if recipe.inputs != previous.recipe.inputs:
                raise InputError(message)
            log.warning("%s", message)
            return None
        save |= set(previous.saved)
        whole = all(map(exists, store.expected_files(files, save)))
        return None if whole else Target(model, files, recipe, save, edited=previous)


def series_of(sessions: Iterable[Inputs]) -> str:
    return hashlib.sha256(repr(sorted(map(_content, sessions))).encode()).hexdigest()


def _content(inputs: Inputs) -> list[str]:
    return [f"{file.sha256} {file.frame}" for file in (*inputs.scans, inputs.lesion_mask) if file]


def _identify(root: Path, relative: str, frame: int | None, known: Collection[InputFile | None]) -> InputFile:
    """Hash the file's content: times change with every copy, and do not with every edit."""
    path = root / relative
    with reading(path):
        dropped = is_dangling(path)
    for former in known:
        if dropped and former and (former.path, former.frame) == (relative, frame):
            # Results must survive `datalad drop`.
            log.warning("%s: its content is absent, so it is taken to be unchanged.", path.name)
            return former
    inspect_scan(path if frame is None else Frame(path, frame))  # refuses a huge or foreign file unread
    return InputFile(path=relative, frame=frame, sha256=checksum(path))


def _change(old: Recipe, new: Recipe) -> str:
    return " and ".join(name for key, name in _CAUSES.items() if getattr(old, key) != getattr(new, key))
