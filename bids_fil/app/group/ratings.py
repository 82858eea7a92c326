"""Match the rows of ``--ratings`` to labellings, and merge the raters."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_fil.app.group.agreement import Agreement
from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.parts import Parts
from bids_fil.app.group.problems import EXCLUSIONS, Problems
from bids_fil.app.inputs.ratings import FAIL, RATINGS, STALE, Rating, last_word, map_id, read_ratings
from bids_fil.app.names import NUMBERED, Name
from bids_fil.app.outputs.atlases import read_atlases
from bids_fil.app.outputs.pictures import map_digest
from bids_fil.app.outputs.records import Finished, output_subjects, read_subject
from bids_fil.app.outputs.verdict import Verdict
from bids_fil.errors import InputError
from bids_fil.io.text import read_table

log = logging.getLogger(__name__)

CONSENSUS = "consensus"  # the rater who overrules the others


def rated_as(one: Finished) -> str:
    """Return the name that a labelling is rated under.

    A scan's atlases come from one computation, and so share a rating, until an add-on's map is edited.
    """
    return f"{one.name}_atlas-{one.files.atlas}" if one.files.base and one.sidecar.edited else str(one.name)


def to_rate(by_atlas: Sequence[Subject]) -> list[Finished]:
    """Return one subject's labellings, of which the first atlas stands for those that share its rating."""
    found: dict[str, Finished] = {}
    for one in (one for subject in by_atlas for one in subject.labellings):
        found.setdefault(rated_as(one), one)
    return sorted(found.values(), key=lambda one: one.name.natural_order)


def warn_of_lost_exclusions(problems: Path) -> None:
    """For a run without ratings. ``problems`` is the table of the run before it."""
    with suppress(InputError):
        if any(row["status"] in EXCLUSIONS for row in read_table(problems, ["status"])):
            log.warning(
                "The last run had excluded labellings or regions by their ratings. This one excludes "
                "nothing: give --ratings again to keep them out."
            )


class Ratings:
    """Every row is checked at the start, against the whole output folder, whatever this run selects."""

    def __init__(self, paths: Sequence[Path], root: Path) -> None:
        self._root, self.agreement = root, Agreement()
        atlases = read_atlases(root) if paths else []
        self._parts = Parts({atlas.name: atlas.lookup for atlas in atlases})
        self._suffixes = {a.name.lower(): f"_atlas-{a.name}" if a.prefix else "" for a in atlases} | {"": ""}
        self._rows: dict[Name, list[Rating]] = defaultdict(list)
        folders = {label.lower(): label for label in output_subjects(root)} if paths else {}
        names: dict[str, set[Name]] = {}
        for row in read_ratings(paths):
            given = _entities(row.labelling)
            if (subject := given.get("sub", "")) not in names:
                found = read_subject(root, folders[subject]).finished if subject in folders else ()
                names[subject] = {one.name for one in found}
            if (suffix := self._suffixes.get(given.get("atlas", ""))) is None:
                raise row.error(f"{root} holds no labellings by that atlas. Correct or remove the row.")
            for name in self._match(row, given, sorted(names[subject])):
                self._rows[name].append(
                    replace(row, labelling=f"{name}{suffix}", regions=self._spell_regions(row))
                )

    def rows_of(self, name: Name) -> list[Rating]:
        return self._rows.get(name, [])

    def judge(self, by_atlas: Sequence[Subject], problems: Problems) -> list[Subject]:
        """Give each of one subject's labellings its verdict, and list what that leaves out."""
        return [
            replace(subject, labellings=[self._judged(one, problems) for one in subject.labellings])
            for subject in by_atlas
        ]

    def _judged(self, one: Finished, problems: Problems) -> Finished:
        own = (str(one.name), f"{one.name}_atlas-{one.files.atlas}")
        rows = [row for row in self.rows_of(one.name) if row.labelling in own]
        return replace(one, verdict=self._verdict(one, rows, problems)) if rows else one

    def _maps(self, one: Finished, rows: Sequence[Rating]) -> set[str]:
        """Return the maps whose rating holds for this one: its own and, unless edited, its siblings'."""
        maps = {"", map_id(map_digest(one))}
        if not one.sidecar.edited and any(row.label_map not in maps for row in rows):
            siblings = read_subject(self._root, one.name.subject).finished
            maps |= {map_id(map_digest(other)) for other in siblings if rated_as(other) == rated_as(one)}
        return maps

    def _verdict(self, one: Finished, rows: Sequence[Rating], problems: Problems) -> Verdict:
        maps = self._maps(one, rows)
        by_rater = defaultdict(list)
        for row in rows:
            if row.label_map in maps:
                by_rater[row.rater.casefold()].append(row)
        if not by_rater:
            was = f"It was rated {_said(rows)}, but its label map has changed since."
            problems.add(one.name, "stale_rating", f"{was} It counts as unrated: rate it again.")
            return Verdict(STALE)
        final = {rater: last_word(some) for rater, some in sorted(by_rater.items())}
        consensus = final.pop(CONSENSUS, None)
        self.agreement.add(rated_as(one), final)
        rows = [consensus] if consensus else list(final.values())
        rating = max((row.rating for row in rows), key=RATINGS.index)
        if len({(row.rating, row.regions) for row in rows}) > 1:
            problems.add(one.name, "conflict", f"Rated {_said(rows)}. The worst counts.")
        reason = "; ".join(dict.fromkeys(row.reason for row in rows if row.reason))
        names = sorted({name for row in rows for name in self._parts.names_in(row.regions)})
        if rating == FAIL or names:
            status, what = (
                ("excluded", "") if rating == FAIL else ("regions_excluded", f"{', '.join(names)}: ")
            )
            notes = "".join(f" ({note})" for note in dict.fromkeys(row.note for row in rows) if note)
            problems.add(one.name, status, f"{what}{reason or 'No reason was given'}{notes}")
        failed = frozenset(index for name in names for index in self._parts.indices(name, one.files.atlas))
        return Verdict(rating, reason, tuple(names), failed)

    def _match(self, row: Rating, given: dict[str, str], names: Sequence[Name]) -> list[Name]:
        """A row may leave out entities. So it can fail a whole session, but it passes only one labelling."""
        wanted = {key: value for key, value in given.items() if key != "atlas"}.items()
        fitting = [name for name in names if wanted <= _entities(str(name)).items()]
        fitting = [name for name in fitting if wanted == _entities(str(name)).items()] or fitting
        if len(fitting) == 1 or (fitting and row.rating == FAIL and not row.label_map):
            return fitting
        if fitting:
            raise row.error(f"it fits {' and '.join(map(str, fitting))}. Give each a row, by its full name.")
        others = f" That subject has {', '.join(map(str, names))}." if names else ""
        raise row.error(f"{self._root} holds no such labelling.{others} Correct or remove the row.")

    def _spell_regions(self, row: Rating) -> str:
        try:
            return "; ".join(sorted(set(self._parts.names_in(row.regions))))
        except KeyError as unknown:
            raise row.error(
                f"there is no region or lobe {unknown.args[0][:80]!r}. Use the names of the columns of "
                "volumes.tsv and totals.tsv, separated by semicolons."
            ) from None


def _entities(text: str) -> dict[str, str]:
    """Read a labelling's name, or that of one of its files, in lower case.

    >>> _entities("sub-A1_run-02_desc-T1w_dseg.nii.gz")
    {'sub': 'a1', 'run': '2', 'desc': 't1w'}
    """
    pairs = re.findall(r"([a-z]+)-([a-z0-9+]+)", text.lower())
    return {key: value.lstrip("0") if key in NUMBERED else value for key, value in pairs}


def _said(rows: Sequence[Rating]) -> str:
    return ", ".join(
        dict.fromkeys(
            row.rating + f" without {row.regions}" * bool(row.regions) + f" by {row.rater}" * bool(row.rater)
            for row in rows
        )
    )
