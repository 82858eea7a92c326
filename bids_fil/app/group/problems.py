"""Everything that needs a look, so that no scan is dropped silently."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from pathlib import Path
from urllib.parse import quote

from bids_fil.app.names import Name, subject_report
from bids_fil.app.outputs.tables import PARTICIPANT, Column, Table
from bids_fil.io.files import exists
from bids_fil.report.group import Concern, Link

log = logging.getLogger(__name__)

EXCLUSIONS = {
    "excluded": "A rater failed the labelling, so it is in no mean, plot or rate of change",
    "regions_excluded": "The same holds for some of its regions",
}
# The gravest comes first.
STATUSES = {
    "refused": "The group level could not use a file",
    "failed": "The participant level could not label the scan",
    "stale": "The scan or its lesion mask has changed or gone since it was labelled, so it is in no table",
    "missing": "A subject, a scan or a reference map has no labelling",
    "outlier": "A quality measure is far worse than in the rest of the group",
    "warning": "The scan has a warning or is unlike the rest of its series, or its reference was repaired",
    "untimed": "The dataset does not fix the order of a person's sessions, or the time between them",
    "resized": "The scan lies in a template's space, so its volumes are in no table",
    "conflict": "The raters differ, and the worst rating counts",
    "stale_rating": "The label map has changed since it was rated, so it counts as unrated",
    "copy": "The same scan was labelled in another space too, and the tables have that labelling",
    "edited": "The label map was changed after it was written",
    **EXCLUSIONS,
}
COLUMNS = {
    **PARTICIPANT,
    "labelling": Column("The labelling's entities; n/a if the row is about the whole subject"),
    "status": Column("The kind of problem", levels=STATUSES),
    "reason": Column("What was found"),
}


def link_to(root: Path, subject: str, name: Name | None = None) -> Link:
    """Return a link to a labelling on its subject's page, or to the page."""
    page = subject_report(root, subject)
    target = quote(page.name) + (f"#{quote(str(name))}" if name else "")
    return Link(str(name or f"sub-{subject}"), target if exists(page) else None)


class Problems:
    def __init__(self, root: Path, folder: Path) -> None:
        self._root = root
        self._table = Table(folder / "problems.tsv", COLUMNS)
        self._concerns: dict[tuple[str, Name | None, str, str], None] = {}  # a set that keeps its order
        self.counts: Counter[str] = Counter()

    def add(self, about: Name | str, status: str, reason: str) -> None:
        """Record a problem of a labelling, or of the subject with the label ``about``."""
        subject, name = (about.subject, about) if isinstance(about, Name) else (about, None)
        if (subject, name, status, reason) in self._concerns:  # as by a second atlas
            return
        self._table.add([[f"sub-{subject}", name, status, reason]])
        self._concerns[subject, name, status, reason] = None
        self.counts[status] += 1
        if status == "refused":
            log.error("%s", reason)

    def link(self, subject: str, name: Name | None = None) -> Link:
        return link_to(self._root, subject, name)

    def reasons(self, status: str) -> dict[Name, list[str]]:
        """Return those of each labelling's problems that have this status."""
        found = defaultdict(list)
        for _, name, found_status, reason in self._concerns:
            if name and found_status == status:
                found[name].append(reason)
        return dict(found)

    @property
    def gravest_first(self) -> list[Concern]:
        # Linked only now, since a subject's page may have been rebuilt after its problems were found.
        concerns = [
            Concern(self.link(subject, name), status, reason)
            for subject, name, status, reason in self._concerns
        ]
        return sorted(concerns, key=lambda concern: list(STATUSES).index(concern.status))
