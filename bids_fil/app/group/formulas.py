"""Names of columns that a model's formula takes as they are."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Collection
from typing import Any

from bids_fil.app.outputs.tables import Column, Columns

# R's reserved words, and the functions that patsy puts before a column of the same name.
_RESERVED = {*keyword.kwlist, "function", "next", "repeat", "center", "scale", "standardize"}


def formula_name(text: str, taken: Collection[str] = ()) -> str:
    """Return a name that formulas take without quotes, in R and in Python, and that is not ``taken``.

    >>> formula_name("Größe (cm)"), formula_name("3rd Ventricle"), formula_name("class")
    ('grosse_cm', 'x3rd_ventricle', 'class_')
    """
    plain = unicodedata.normalize("NFKD", text.casefold())
    name = "_".join(re.findall("[a-z0-9]+", "".join(c for c in plain if not unicodedata.combining(c))))
    name = name if name[:1].isalpha() else f"x{name}"
    while name in _RESERVED or name in taken:
        name += "_"
    return name


def covariate_columns(about: dict[str, dict[str, Any]], taken: Collection[str]) -> Columns:
    """``about`` is what `Covariates.columns` returns. A covariate yields its name to a column of ours."""
    columns: Columns = {}
    for key, said in about.items():
        units, levels = said.get("Units"), said.get("Levels")
        columns[formula_name(key, {*taken, *columns})] = Column(
            str(said.get("Description") or f"The column {key} of participants.tsv or the sessions' tables"),
            str(units) if units else None,
            levels if isinstance(levels, dict) else None,
        )
    return columns
