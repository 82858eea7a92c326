"""Filter files: pybids queries by contrast, in the form that fMRIPrep uses."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids.layout import Query

from bids_fil.app.names import NUMBERED
from bids_fil.app.options import CONTRASTS, SUFFIXES
from bids_fil.errors import InputError
from bids_fil.io.text import read_json

_OUR_KEYS = tuple(suffix.lower() for suffix in SUFFIXES)
# One file often serves a whole pipeline, so the keys of fMRIPrep and QSIPrep pass without remark.
_OTHER_KEYS = ("bold", "sbref", "fmap", "roi", "dwi", "pet", "asl", "m0scan")
_SHORT_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "resolution": "res",
    "description": "desc",
}
_SWITCH = {"true": True, "1": True, "false": False, "0": False, "none": False}
_SPECIAL = {
    "*": Query.REQUIRED,
    "<Query.ANY: 2>": Query.REQUIRED,
    **{repr(query): query for query in Query},
}


@dataclass(frozen=True)
class Filter:
    """For each pybids entity, the values that a file may have."""

    allowed: Mapping[str, tuple[str | Query, ...]]
    regex: bool = False

    def accepts(self, entities: Mapping[str, Any]) -> bool:
        return all(
            any(self._matches(key, wanted, entities.get(key)) for wanted in values)
            for key, values in self.allowed.items()
        )

    def _matches(self, key: str, wanted: Any, found: Any) -> bool:
        if isinstance(wanted, Query):
            return wanted is Query.OPTIONAL or (wanted is Query.NONE) == (found is None)
        if found is None:
            return False
        if self.regex:
            return re.search(wanted, str(found), re.IGNORECASE) is not None
        if key in (*NUMBERED, "res", "inv", "flip") and wanted.isdecimal() and str(found).isdecimal():
            return int(wanted) == int(found)
        return str(found).lstrip(".") == wanted.lstrip(".")  # an extension, with or without its dot


def read_filters(path: Path, known_entities: Collection[str]) -> dict[str, Filter]:
    """Return the filters by suffix in lower case."""
    filters = {}
    for key, query in read_json(path).items():
        suffix = key.strip().lower()
        if suffix in _OUR_KEYS:
            filters[suffix] = _parse(query, known_entities, f"{path}: {key}")
        elif suffix not in _OTHER_KEYS:
            raise InputError(
                f"{path}: unknown key {key!r}. Expected queries by contrast "
                f"({', '.join(_OUR_KEYS[: len(CONTRASTS)])}), "
                'such as {"t1w": {"acquisition": "mprage"}}.'
            )
    return filters


def _parse(query: Any, known_entities: Collection[str], where: str) -> Filter:
    if not isinstance(query, dict):
        raise InputError(f'{where}: expected a query such as {{"acquisition": "mprage"}}, found {query!r}.')
    stated = query.pop("regex_search", None)
    if (regex := _SWITCH.get(str(stated).strip().lower())) is None:
        raise InputError(f"{where}: regex_search: expected true or false, found {stated!r}.")
    allowed = {}
    for key, value in query.items():
        entity = key.strip().lower()
        entity = _SHORT_NAMES.get(entity, entity)
        if entity not in known_entities:
            close = difflib.get_close_matches(entity, known_entities, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Use session, acquisition, run and the like."
            raise InputError(f"{where}: {key!r} is not an entity of BIDS file names. {hint}")
        values = value if isinstance(value, list) else [value]
        if values:  # to pybids, an empty list is no condition
            allowed[entity] = tuple(_parse_value(one, regex, f"{where}: {key}") for one in values)
    return Filter(allowed, regex)


def _parse_value(value: Any, regex: bool, where: str) -> str | Query:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise InputError(f'{where}: expected a label, a whole number, null or "*", found {value!r}.')
    if value is None:
        return Query.NONE
    if value in _SPECIAL:
        return _SPECIAL[str(value)]
    if regex:
        try:
            re.compile(str(value))
        except re.error as error:
            raise InputError(f"{where}: {value!r} is not a regular expression: {error}.") from error
    return str(value).strip()
