"""What a scan's JSON sidecars say, and how two scans differ by that."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from bids_fil.app.inputs.filenames import output_entities, variant_of
from bids_fil.app.names import Name
from bids_fil.errors import InputError
from bids_fil.io.files import reading
from bids_fil.io.text import MISSING, read_json

# The fields that move volumes, each with the share by which two numbers may differ and still be one setting.
_SETTINGS = {
    **dict.fromkeys(("Manufacturer", "ManufacturersModelName", "DeviceSerialNumber", "StationName"), 0.0),
    **dict.fromkeys(("SoftwareVersions", "ReceiveCoilName"), 0.0),
    "MagneticFieldStrength": 0.05,  # a scanner of 3 T may give 2.89
    **dict.fromkeys(("PulseSequenceType", "ScanningSequence", "MRAcquisitionType"), 0.0),
    **dict.fromkeys(("RepetitionTime", "RepetitionTimeExcitation", "RepetitionTimePreparation"), 0.02),
    **dict.fromkeys(("EchoTime", "InversionTime", "FlipAngle"), 0.02),
    "SliceThickness": 0.05,
    **dict.fromkeys(("NonlinearGradientCorrection", "ImageType", "ContrastBolusIngredient"), 0.0),
}
_CORRECTIONS = ("DIS3D", "DIS2D", "ND")  # of distortion, as Siemens puts them in ImageType


def read_metadata(root: Path, relative: str) -> dict[str, Any]:
    """Return the fields of the sidecars that apply to a scan, by the inheritance principle of BIDS."""
    scan = PurePosixPath(relative)
    fields: dict[str, Any] = {}
    *entities, ending = scan.name.split("_")
    suffix = ending.partition(".")[0]
    for folder in reversed(scan.parents):
        with reading(root / folder):
            names = [path.name for path in (root / folder).glob(f"*{suffix}.json")]
        for name in sorted(names, key=lambda name: (name.count("_"), name)):
            if {*name.split("_")} <= {*entities, f"{suffix}.json"}:
                fields |= read_json(root / folder / name)
    return fields


class AcquisitionChanges:
    """Compares the scans of a series with the first that states each setting."""

    def __init__(self, root: Path) -> None:
        self.warnings: list[str] = []
        self._root = root
        self._first: dict[tuple[int, str], tuple[str, str]] = {}  # a value, and the scan that has it

    def add(self, sets: Iterable[Sequence[str]]) -> tuple[str, ...]:
        """Return how a session differs. Each set holds the paths of scans that are classified jointly."""
        changes: dict[str, None] = {}
        for place, scan in (pair for scans in sets for pair in enumerate(scans)):
            name, causes = PurePosixPath(scan).name, []
            # The first scans of a series are of one variant. Their partners need not be.
            own = Name(output_entities(PurePosixPath(scan)), ())
            for key, value in {"Variant": variant_of(own) or "none", **self._settings(scan)}.items():
                before, other = self._first.setdefault((place, key), (value, name))
                if not _is_same(key, before, value):
                    changes[f"{key}: {before} to {value}"] = None
                    causes.append((other, f"{key} is {value}, not {before}"))
            if causes:
                self.warnings.append(
                    f"{name} was not acquired as {causes[0][0]} was: {'; '.join(c for _, c in causes)}. That "
                    "can pass for a change of the brain. Allow for it by the column acquisition_change."
                )
        return tuple(changes)

    def _settings(self, scan: str) -> dict[str, str]:
        try:
            metadata = read_metadata(self._root, scan)
        except InputError as error:
            self.warnings.append(f"{error} Until then, a change of scanner or sequence goes unnoticed.")
            return {}
        fields = {key.strip().lower(): value for key, value in metadata.items()}
        kind = re.findall(r"[A-Z0-9]+", f"{fields.pop('imagetype', '')} {fields.get('imagetypetext', '')}")
        if correction := next((word for word in _CORRECTIONS if word in kind), None):
            fields = {"nonlineargradientcorrection": correction != "ND", "imagetype": correction} | fields
        found = {key: _as_text(fields.get(key.lower())) for key in _SETTINGS}
        found["ContrastBolusIngredient"] = found["ContrastBolusIngredient"] or "none"
        return {key: value for key, value in found.items() if value}


def _is_same(key: str, first: str, second: str) -> bool:
    with suppress(ValueError):
        if math.isclose(float(first), float(second), rel_tol=_SETTINGS.get(key, 0)):
            return True
    return first.lower().replace("_", " ") == second.lower().replace("_", " ")


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value in (None, MISSING) else str(value).strip()
