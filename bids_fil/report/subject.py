"""A subject's page, made from what the participant level has stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bids_fil.labelling.quality import MEASURES
from bids_fil.report.render import render

if TYPE_CHECKING:
    from bids_fil.model.model import Model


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
    volumes: Mapping[int, float | None]  # by region index
    cut_regions: frozenset[int]


def subject_page(
    subject: str, model: Model, sections: Sequence[Section], failures: Sequence[str] = ()
) -> str:
    """Return the HTML for ``subject`` ("sub-01"). ``failures`` say why scans have no labelling."""
    return render(
        "subject.html",
        subject=subject,
        model=model,
        sections=sections,
        failures=failures,
        measures=MEASURES,
        contrast_sets=list(dict.fromkeys(tuple(section.contrasts) for section in sections)),
        refinements=sorted({section.refinements for section in sections}),
    )
