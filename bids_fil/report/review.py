"""The page on which labellings are rated. It is the only one that runs a script."""

from __future__ import annotations

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bids_fil.report.render import render, source_of

_SEED = "review"


@dataclass(slots=True)
class Entry:
    """One labelling. The rater is told nothing of the person, such as age or diagnosis."""

    name: str
    subject: str
    scan: str  # identifies its voxels, so that the browser keeps two studies' sub-01 apart
    label_map: str
    picture: str | None  # relative to the output folder, as is the next
    page: str | None
    facts: list[str]
    doubtful: list[str]  # names of regions
    flags: list[str] = field(default_factory=list)


def in_review_order(entries: Sequence[Entry]) -> list[Entry]:
    """People with the most flags come first, and a person's labellings stay together, in the given order.

    Among equals the order is random, by a hash, which adding subjects to a study does not disturb.
    """
    flags: dict[str, int] = defaultdict(int)
    for entry in entries:
        flags[entry.subject] = max(flags[entry.subject], len(entry.flags))
    return sorted(
        entries,
        key=lambda entry: (
            -flags[entry.subject],
            hashlib.sha256(f"{_SEED} {entry.subject}".encode()).digest(),
        ),
    )


def review_page(entries: Sequence[Entry], parts: Sequence[str], ratings: Sequence[Mapping[str, str]]) -> str:
    """``parts`` name the lobes and regions, and ``ratings`` the rows that the page starts with."""
    script = "".join(source_of(f"review_{name}.js") for name in ("table", "ratings", "page"))
    rows = [{key: getattr(entry, key) for key in Entry.__slots__} for entry in in_review_order(entries)]
    given = hashlib.sha256(json.dumps([ratings, [row["scan"] for row in rows]]).encode()).hexdigest()
    return render(
        "review.html",
        study={"entries": rows, "parts": parts, "ratings": ratings, "given": given},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
