"""The stored results of cross-validation. They cost hours, so they outlast the run that made them."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bids_fil.app.names import Name, entities_in
from bids_fil.app.outputs.folder import json_text
from bids_fil.app.outputs.tables import (
    DICE,
    LABELLING,
    REGION,
    Column,
    data_dictionary,
    labelling_cells,
    region_cells,
)
from bids_fil.atomic import write_atomic
from bids_fil.errors import InputError
from bids_fil.io.files import exists
from bids_fil.io.text import read_json, read_table, tsv_text
from bids_fil.model.lookup import LookupTable
from bids_fil.model.scores import summarise
from bids_fil.report.group import Comparisons, Link, Score

if TYPE_CHECKING:
    from bids_fil.training.cross_validation import HeldOut

log = logging.getLogger(__name__)

_STEM = "crossvalidation"
_COLUMNS = {
    **LABELLING,
    "labelling": Column("The held-out scan's entities"),
    "fold": Column("The fold that held the person out"),
    **REGION,
    **DICE,
}


class CrossValidation:
    """A table, and a sidecar that is written after it and says what it was made from."""

    def __init__(self, folder: Path, model_name: str | None) -> None:
        self._table = folder / (f"{_STEM}_{model_name}.tsv" if model_name else f"{_STEM}.tsv")
        self._sidecar = self._table.with_suffix(".json")

    def finished_folds(self, recipe: str) -> int | None:
        """Return the number of folds, if there are results for these very inputs and settings."""
        try:
            stored = read_json(self._sidecar)
        except InputError:
            return None
        return stored.get("Folds") if stored.get("Recipe") == recipe and exists(self._table) else None

    def remove(self) -> None:
        self._sidecar.unlink(missing_ok=True)
        self._table.unlink(missing_ok=True)

    def write(
        self,
        results: Sequence[HeldOut],
        names: Mapping[str, Name],
        lookup: LookupTable,
        folds: int,
        recipe: str,
    ) -> None:
        """``names`` gives the labelling of each example, by the example's name."""
        rows = [
            [*labelling_cells(name), name, one.fold, *region_cells(region), one.dice[region.index]]
            for one in results
            for name in [names[one.example.name]]
            for region in lookup.scored
            if region.index in one.dice
        ]
        about = {"Folds": folds, "Recipe": recipe, "LookupTable": lookup.model_dump()}
        self.remove()
        write_atomic(self._table, tsv_text(list(_COLUMNS), rows))
        write_atomic(self._sidecar, json_text(data_dictionary(_COLUMNS) | about))


def read_cross_validations(folder: Path) -> list[Comparisons]:
    found = []
    for sidecar in sorted(folder.glob(f"{_STEM}*.json")):
        try:
            found.append(_read(sidecar))
        except (ValueError, KeyError) as error:
            log.warning("%s: left out of the report, because it or its table is damaged: %s", sidecar, error)
    return found


def _read(sidecar: Path) -> Comparisons:
    stored = read_json(sidecar)
    lookup = LookupTable.model_validate(stored["LookupTable"])
    model_name = sidecar.stem.removeprefix(_STEM).removeprefix("_")
    comparisons = Comparisons(f"{model_name or 'unsaved model'}, {stored['Folds']} folds", lookup)
    rows = read_table(sidecar.with_suffix(".tsv"), required=("labelling", "fold", "index", "dice"))
    for (name, fold), regions in itertools.groupby(rows, lambda row: (row["labelling"], row["fold"])):
        dice = {int(row["index"]): float(row["dice"]) for row in regions}
        entities = entities_in(name)
        scan = entities["sub"], entities.get("ses")
        comparisons.add(Score(Link(name), summarise(dice, lookup), f"fold {fold}", scan=scan), dice)
    return comparisons
