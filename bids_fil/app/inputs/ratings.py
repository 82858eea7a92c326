"""The files of ``--ratings``, as review.html saves them or as a person types them."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from bids_fil.app.inputs.study_tables import column_key, has_value
from bids_fil.errors import InputError
from bids_fil.io.text import is_failed_formula, read_table

log = logging.getLogger(__name__)

PASS, UNSURE, FAIL = RATINGS = ("pass", "unsure", "fail")  # the worst comes last
UNRATED, STALE = "unrated", "stale"
MAP_PREFIX = "map-"  # a spreadsheet would take a bare 12e4 for a number
_DIGITS = 12


@dataclass(frozen=True)
class Rating:
    """One row. The fields before ``file`` are its columns."""

    labelling: str
    rating: str
    reason: str
    regions: str
    note: str
    rater: str
    time: str
    label_map: str  # empty if the row holds for whatever map there is
    file: Path

    @property
    def cells(self) -> dict[str, str]:
        return {column: cell for column, cell in vars(self).items() if column != "file"}

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file.name}, the row of {self.labelling[:100]!r}: {message}")


def map_id(digest: str) -> str:
    """Return what a row calls the label map with this digest of its voxels."""
    return MAP_PREFIX + digest[:_DIGITS]


def read_ratings(paths: Sequence[Path]) -> list[Rating]:
    """Return the rows that have a rating. Among several files, a row without a rater is its file's."""
    rows = [row for path in paths for row in _read(path)]
    nameless = {row.file for row in rows if not row.rater}
    if len(nameless) < 2:
        return rows
    stems = Counter(path.stem for path in nameless)
    names = {
        path: path.stem if stems[path.stem] == 1 else f"{path.parent.name}/{path.name}" for path in nameless
    }
    return [row if row.rater else replace(row, rater=names[row.file]) for row in rows]


def _read(path: Path) -> list[Rating]:
    rows = []
    for read in read_table(path, required=("rating",)):
        if not set(map(column_key, read)) & {"labelling", "labeling", "participant_id"}:
            raise InputError(
                f"{path.name}: expected a column labelling, with names such as sub-01_desc-T1w, or a column "
                f"participant_id. Found: {', '.join(read)}."
            )
        cells = {column_key(key): cell for key, cell in read.items() if has_value(cell)}
        if is_failed_formula(read["rating"]):  # it stands for a rating that was lost
            cells["rating"] = read["rating"]
        row = Rating(
            cells.get("labelling") or cells.get("labeling") or _entities(cells),
            cells.get("rating", UNRATED).lower(),
            reason=cells.get("reason") or cells.get("reasons", ""),
            regions=cells.get("regions") or cells.get("region", ""),
            note=cells.get("note") or cells.get("notes", ""),
            rater=cells.get("rater", ""),
            time=cells.get("time", ""),
            label_map=cells.get("label_map", "").lower(),
            file=path,
        )
        if row.rating not in (*RATINGS, UNRATED):
            raise row.error(f"the rating {cells['rating'][:40]!r} is unknown. Write pass, unsure or fail.")
        if row.label_map and not row.label_map.startswith(MAP_PREFIX):
            raise row.error(
                f"the label_map {row.label_map[:40]!r} is not one that review.html wrote. Restore it, or "
                "empty the cell if the rating is of the present map."
            )
        if row.rating != UNRATED:
            rows.append(row)
        elif row.regions:
            raise row.error(
                "it names regions, but has no rating. Write pass to leave out those regions alone."
            )
    if not rows:
        log.warning("%s: holds no rating.", path.name)
    return rows


def _entities(cells: dict[str, str]) -> str:
    return "_".join(
        cell if cell.lower().startswith(prefix) else prefix + cell
        for column, prefix in (("participant_id", "sub-"), ("session_id", "ses-"))
        if (cell := cells.get(column))
    )


def last_word(rows: Sequence[Rating]) -> Rating:
    """Return the one that counts of one rater's rows for one map, as in files saved on several days."""
    times = [_time(row) for row in rows]
    if known := [time for time in times if time] if all(times) else []:
        rows = [row for row, time in zip(rows, times, strict=True) if time == max(known)]
    if others := [row for row in rows if (row.rating, row.regions) != (rows[0].rating, rows[0].regions)]:
        raise rows[0].error(
            f"a row of the same rater in {others[0].file.name} differs from it, and their times do not say "
            "which is the later. Remove one, or name the raters in a column rater."
        )
    return rows[-1]


def _time(row: Rating) -> datetime | None:
    try:
        time = datetime.fromisoformat(row.time)
    except ValueError:  # a spreadsheet's 01/02/26 could be either of two days
        return None
    return time.replace(tzinfo=time.tzinfo or UTC)
