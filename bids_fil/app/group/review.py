"""What review.html shows of each labelling."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.parts import parts_of
from bids_fil.app.group.problems import Problems, link_to
from bids_fil.app.group.ratings import Ratings, rated_as, to_rate
from bids_fil.app.group.unusual import SITE_COLUMNS, Deviation, Scanned, unusual_volumes
from bids_fil.app.inputs.covariates import Covariates
from bids_fil.app.inputs.ratings import map_id
from bids_fil.app.names import Name
from bids_fil.app.options import Options
from bids_fil.app.outputs.atlases import Atlas
from bids_fil.app.outputs.pictures import MissingPicture, has_picture, map_digest
from bids_fil.app.outputs.records import Finished, Sidecar
from bids_fil.app.runtime.resources import usable_cores
from bids_fil.atomic import write_atomic
from bids_fil.checks.quality import MEASURES, SCORE
from bids_fil.errors import InputError
from bids_fil.model.totals import Totals
from bids_fil.progress import Progress
from bids_fil.report.review import Entry, review_page

log = logging.getLogger(__name__)

# The statuses of problems that a rater should see, and what introduces each.
_FLAGS = {"warning": "", "outlier": "Worse than in the rest of the study: ", "conflict": ""}
_NAMED = 4  # unusual volumes in a flag
_DRAWERS = 2  # threads at most; each holds a scan and its maps


class Review:
    def __init__(
        self, atlases: Sequence[Atlas], options: Options, covariates: Covariates, ratings: Ratings
    ) -> None:
        self._options, self._covariates, self._ratings = options, covariates, ratings
        self._lookups = {atlas.name: atlas.lookup for atlas in atlases}
        self._totals = {name: Totals(lookup) for name, lookup in self._lookups.items()}
        self._entries: list[tuple[Name, Entry]] = []
        self._scanned: dict[tuple[str, str], list[tuple[Entry, Scanned]]] = defaultdict(list)  # comparable
        self._missing: list[tuple[Entry, MissingPicture]] = []

    def add(self, by_atlas: Sequence[Subject]) -> None:
        root = self._options.output_dir
        for one in to_rate(by_atlas):
            name, sidecar, lookup = one.name, one.sidecar, self._lookups[one.files.atlas]
            digest = map_digest(one)
            entry = Entry(
                name=rated_as(one),
                subject=name.subject,
                scan=sidecar.scan_digests[0][:12],
                label_map=map_id(digest),
                picture=quote(one.files.picture.relative_to(root).as_posix()),
                page=link_to(root, name.subject, name).target,
                facts=_facts(sidecar),
                doubtful=[r.name for r in lookup.regions if r.index in sidecar.doubtful_regions],
            )
            self._entries.append((name, entry))
            if not has_picture(one.files, digest):
                self._missing.append((entry, MissingPicture.of(one, lookup, self._options.bids_dir)))
            if not sidecar.template_space:
                self._scanned[one.files.atlas, name.kind].append((entry, self._describe(one)))

    def flag(self, problems: Problems) -> None:
        for status, lead in _FLAGS.items():
            reasons = problems.reasons(status)
            for name, entry in self._entries:
                entry.flags += [lead + reason for reason in reasons.get(name, [])]
        for alike in self._scanned.values():
            found = unusual_volumes([scanned for _, scanned in alike])
            for (entry, _), deviations in zip(alike, found, strict=True):
                entry.flags += [_unusual(deviations)] if deviations else []

    def write(self, progress: Progress) -> None:
        """This comes last, as the pictures of a large old folder take long, and the tables need none."""
        path = self._options.output_dir / "review.html"
        if not self._entries:
            path.unlink(missing_ok=True)
            return
        self._draw_missing(progress)
        parts = list(dict.fromkeys(name for lookup in self._lookups.values() for name in parts_of(lookup)))
        rows: list[Mapping[str, str]] = [
            row.cells
            for name, entry in self._entries
            for row in self._ratings.rows_of(name)
            if row.labelling == entry.name
        ]
        write_atomic(path, review_page([entry for _, entry in self._entries], parts, rows))
        log.info("To look at the labellings and rate them: %s", path)

    def _describe(self, one: Finished) -> Scanned:
        scan = one.name.subject, one.name.session
        cells = self._covariates.of(*scan)
        return Scanned(
            self._totals[one.files.atlas].of(one.whole_volumes()),
            self._covariates.age(*scan),
            one.sidecar.head_size or one.sidecar.intracranial_volume,
            next((cells[column] for column in SITE_COLUMNS if column in cells), None),
        )

    def _draw_missing(self, progress: Progress) -> None:
        def draw(number: int) -> str | None:
            entry, picture = self._missing[number]
            progress(f"Drawing {entry.name} for review", number / len(self._missing))
            try:
                picture.draw()
            except InputError as error:
                entry.picture = None
                entry.facts.append(f"No picture could be drawn. {error}")
                return str(error)
            return None

        with ThreadPoolExecutor(min(usable_cores(self._options.nprocs), _DRAWERS)) as pool:
            faults = list(filter(None, pool.map(draw, range(len(self._missing)))))
        if faults:
            log.warning("review.html lacks the pictures of %d labellings. %s", len(faults), faults[0])


def _facts(sidecar: Sidecar) -> list[str]:
    score, usual = sidecar.quality.get(SCORE), " to ".join(map(str, MEASURES[SCORE].usual))
    facts = {
        f"Score {score or 0:.2f} (usually {usual}).": score is not None,
        "Skull-stripped, so there is no intracranial outline.": sidecar.skull_stripped,
        "The label map was edited.": sidecar.edited,
    }
    return [fact for fact, holds in facts.items() if holds]


def _unusual(deviations: Sequence[Deviation]) -> str:
    named = [f"{one.name.replace('_', ' ')} {one.ratio - 1:+.0%}" for one in deviations[:_NAMED]]
    more = f", and {len(deviations) - _NAMED} more" if deviations[_NAMED:] else ""
    return f"Volumes that are unusual in this study: {', '.join(named)}{more}."
