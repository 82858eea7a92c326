"""How much each measure differs between rescans that were labelled together.

``python -m benchmarks.longitudinal --only bands`` writes the file.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from bids_fil.model.card import ModelCard

BANDS = Path(__file__).with_name("bands.json")
Bands = Mapping[str, Mapping[str, float]]  # in percent, by a column of the regions' table and a part's name


def bands_of(model: ModelCard, contrasts: Sequence[str]) -> Bands:
    """They are known for the bundled atlases on T1w scans."""
    return _stored()["percent"].get(model.name, {}) if model.bundled and contrasts[0] == "T1w" else {}


def rescanned_people() -> int:
    return _stored()["people"]


@cache
def _stored() -> dict[str, Any]:
    return json.loads(BANDS.read_text("utf-8"))
