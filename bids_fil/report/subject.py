"""A subject's page, made from what the participant level has stored."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_fil.labelling.quality import MEASURES
from bids_fil.labelling.result import RegionRow
from bids_fil.model.card import ModelCard
from bids_fil.report.render import render
from bids_fil.version import __version__


@dataclass(frozen=True)
class Section:
    """One labelling on the page."""

    name: str  # unique on the page, and the anchor that the group's page links to
    sources: Sequence[str]  # the scans' file names
    contrasts: Sequence[str]
    refinements: int
    figure: str  # from draw_labelling
    warnings: Sequence[str]
    quality: Mapping[str, float | None]
    intracranial_volume: float | None  # mm3, as are the next two
    tissue_volumes: Mapping[str, float]
    regions: Mapping[int, RegionRow]  # by index
    cut_regions: frozenset[int]
    doubtful_regions: frozenset[int] = frozenset()
    edited: bool = False
    counted: bool = False  # the volumes are counts of voxels, as before release 0.4.0
    version: str = __version__  # of the release that made the labelling
    record: str = ""  # changes with the labelling, so that a stale page can be told


def records_on(page: str) -> dict[str, str]:
    """Return the `Section.record` of each labelling on a page, by name; empty on pages of old releases."""
    return dict(re.findall(r'^<section id="([^"]+)"(?: data-record="(\w*)")?>$', page, re.MULTILINE))


def subject_page(
    subject: str, model: ModelCard, sections: Sequence[Section], failures: Sequence[str] = ()
) -> str:
    """Return the HTML for ``subject`` ("sub-01"). ``failures`` say why scans have no labelling."""
    return render(
        "subject.html",
        subject=subject,
        model=model,
        sections=sections,
        failures=failures,
        measures=MEASURES,
        versions=sorted({section.version for section in sections}),
        contrast_sets=list(dict.fromkeys(tuple(section.contrasts) for section in sections)),
        refinements=sorted({section.refinements for section in sections}),
    )
