"""The version of the output folder's format. It is checked before any kernel may be imported."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from bids_fil.errors import InputError

# Raised when a release changes the outputs in a way that an older one would misread.
FORMAT_VERSION = 1


def check_format(path: Path, content: dict[str, Any]) -> None:
    """Refuse what a later release wrote in a format that this one does not know."""
    version = content.get("FormatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: written in output format {version}, and this release knows up to {FORMAT_VERSION}. "
            "Upgrade bids-fil, or use another output folder."
        )
