"""How well two labellings of one person agree: from other contrasts, and from other sessions or runs."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bids_fil.app.group.align import dice_after_alignment
from bids_fil.app.group.inventory import Subject
from bids_fil.app.group.problems import Problems, link_to
from bids_fil.app.names import Entities, Name
from bids_fil.app.options import COLLECTIONS, SUFFIXES, Options
from bids_fil.app.outputs.records import Finished
from bids_fil.app.outputs.tables import (
    DICE,
    EDITED,
    MEAN_DICE,
    MM3,
    PARTICIPANT,
    RATING,
    REGION,
    Column,
    Tables,
    region_cells,
)
from bids_fil.errors import InputError
from bids_fil.io.read import read_label_map
from bids_fil.model.lookup import LookupTable
from bids_fil.model.scores import summarise
from bids_fil.report.group import EXCLUDED, Comparisons, Link, Score

_KINDS = {
    "rescan": "The same contrasts in another session or run",
    "variant": "Another echo, reconstruction or part of an acquisition, or a scan with a contrast agent",
    "contrast": "Other contrasts in one session",
}
_VARIANT_ENTITIES = ("ce", "rec", "echo", "part", "chunk")
_PAIR = {
    **PARTICIPANT,
    "kind": Column("What differs between the two labellings", levels=_KINDS),
    "first": Column("The labelling on whose grid, and over whose regions, they are compared"),
    "second": Column("The labelling that is aligned and resliced"),
}
_VOLUMES = {
    "first_volume": Column("The region's volume in the first labelling; n/a if it is cut", MM3),
    "second_volume": Column("The region's volume in the second labelling; n/a if it is cut", MM3),
    "volume_difference": Column("The second volume less the first, relative to their mean", "%"),
}
_RATINGS = {f"{which}_rating": RATING["rating"] for which in ("first", "second")}


def find_pairs(names: Sequence[Name]) -> Iterator[tuple[str, Name, Name]]:
    """Yield the kind, the first and the second of each comparison among one subject's labellings.

    Later scans are compared with the first one only: all pairs would be too many in a long study.
    """
    by_kind: dict[str, list[Name]] = defaultdict(list)
    for name in sorted(names, key=_order):
        by_kind[name.kind].append(name)
    for alike in by_kind.values():
        yield from _pairs_of_one_set(alike)
    for firsts, seconds in itertools.combinations(by_kind.values(), 2):
        for second in seconds if firsts[0].longitudinal == seconds[0].longitudinal else ():
            if session := [first for first in firsts if first.session == second.session]:
                yield "contrast", max(session, key=lambda first: first.entities == second.entities), second


def _pairs_of_one_set(names: Sequence[Name]) -> Iterator[tuple[str, Name, Name]]:
    """A rescan is of the same variant. Variants of one acquisition share its noise, and so agree better."""
    first_of_variant: dict[Entities, Name] = {}
    first_of_acquisition: dict[Entities, Name] = {}
    # The files of a collection, such as the two inversions of an MP2RAGE, are told apart by acq-.
    keys = (*_VARIANT_ENTITIES, "acq") if names[0].contrasts[0] in COLLECTIONS else _VARIANT_ENTITIES
    for name in names:
        variant = tuple((key, value.lstrip("0")) for key, value in name.entities if key in keys)
        acquisition = tuple(pair for pair in name.entities if pair[0] not in keys)
        earlier, sibling = (
            first_of_variant.setdefault(variant, name),
            first_of_acquisition.setdefault(acquisition, name),
        )
        if earlier != name:
            yield "rescan", earlier, name
        if sibling != name:
            yield "variant", sibling, name
        elif earlier == name != names[0]:
            yield "variant", names[0], name


def _order(name: Name) -> tuple[bool, list[int], list[tuple[str, str]]]:
    """T1w comes before T2w."""
    return (
        name.longitudinal,
        [list(SUFFIXES).index(contrast) for contrast in name.contrasts],
        name.natural_order,
    )


class Replicability:
    def __init__(self, tables: Tables, lookup: LookupTable, options: Options, problems: Problems) -> None:
        self._lookup, self._options, self._problems = lookup, options, problems
        self._regions = tables.new("replicability", _PAIR | REGION | DICE | _VOLUMES | EDITED | _RATINGS)
        self._means = tables.new("replicability_summary", _PAIR | MEAN_DICE | EDITED | _RATINGS)
        self.comparisons: dict[str, Comparisons] = {}

    def add(self, subject: Subject) -> None:
        by_name = {labelling.name: labelling for labelling in subject.labellings}
        for kind, first, second in find_pairs(list(by_name)):
            try:
                self._compare(kind, by_name[first], by_name[second])
            except InputError as error:
                self._problems.add(second, "refused", f"{second} was not compared with {first}. {error}")

    def _compare(self, kind: str, first: Finished, second: Finished) -> None:
        labels = read_label_map(first.files.labels).volume
        indices = [region.index for region in self._lookup.scored]
        dice = dice_after_alignment(labels, first, second, indices, self._options.bids_dir)
        means = summarise(dice, self._lookup)
        before, after = first.whole_volumes(), second.whole_volumes()
        changes = {
            index: 200 * (after[index] - before[index]) / (after[index] + before[index])
            for index in dice
            if before.get(index) and index in after
        }
        trailing = [
            first.sidecar.edited or second.sidecar.edited,
            first.verdict.rating,
            second.verdict.rating,
        ]
        pair = [f"sub-{first.name.subject}", kind, first.name, second.name]
        self._regions.add(
            [
                *pair,
                *region_cells(region),
                *(part.get(region.index) for part in (dice, before, after, changes)),
                *trailing,
            ]
            for region in self._lookup.scored
            if region.index in dice
        )
        self._means.add([*pair, *mean, *trailing] for mean in means.items())

        sets = [one.name.kind for one in (first, second)]
        title = " against ".join(sets) if kind == "contrast" else f"{sets[0]} {kind}s"
        page = link_to(self._options.output_dir, second.name.subject, second.name)
        usable = first.verdict.usable(second.verdict.usable(dice))
        sizes = [abs(change) for index, change in changes.items() if index in usable]
        remarks = [f"volumes differ by {np.mean(sizes):.1f}% on average"] if sizes else []
        remarks += [] if usable == dice else [EXCLUDED[bool(usable)]]
        score = Score(
            Link(f"{first.name} and {second.name}", page.target),
            summarise(usable, self._lookup) if usable else means,
            "; ".join(remarks),
            counts=bool(usable) or not dice,
            scan=(second.name.subject, second.name.session),
        )
        self.comparisons.setdefault(title, Comparisons(title, self._lookup)).add(score, usable)
