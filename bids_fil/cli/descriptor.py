"""The Boutiques descriptor. Refresh it with ``bids-fil --bids-exec-spec > descriptor.json``."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from typing import Any

from bids_fil.app.exits import MEANINGS
from bids_fil.app.options import MOUNTED_VARIABLE
from bids_fil.cli import values
from bids_fil.cli.parser import DESCRIPTION, AskForDescriptor, build_parser
from bids_fil.version import __version__

# The ids that the BIDS execution specification reserves. The others are the flags in CamelCase.
_RESERVED_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "participants": "SubjectLabel",
    "version": "ToolVersion",
}
_OUTPUTS: list[tuple[str, str, str, dict[str, bool]]] = [
    ("Derivatives", "The derivative dataset", "", {"optional": False}),
    ("SubjectReports", "A report for each subject", "/sub-*.html", {"list": True}),
    ("GroupReport", "The report of the group level", "/group.html", {}),
    ("Review", "The page on which labellings are rated", "/review.html", {}),
    ("GroupTables", "Volumes, quality, accuracy and replicability", "/group/*.tsv", {"list": True}),
    ("Models", "Trained models", "/models", {}),
]
_SPECIFICATION = "0.1.0.dev"  # as its changelog has it: it has had no release


def descriptor_text(image: str | None = None) -> str:
    return json.dumps(build_descriptor() | (_in_container(image) if image else {}), indent=2)


def build_descriptor() -> dict[str, Any]:
    actions = sorted(build_parser()._actions, key=lambda action: bool(action.option_strings))
    inputs = [list(_inputs(action)) for action in actions if not isinstance(action, AskForDescriptor)]
    flat = [one for of_action in inputs for one in of_action]
    return {
        "name": "bids-fil",
        "tool-version": __version__,
        "description": DESCRIPTION,
        "schema-version": "0.5",
        "command-line": " ".join(["bids-fil", *(one["value-key"] for one in flat)]),
        "inputs": flat,
        "groups": [_either(*pair) for pair in inputs if len(pair) == 2],
        "output-files": [
            {"id": key, "name": name, "path-template": f"[OutputLocation]{path}", "optional": True, **more}
            for key, name, path, more in _OUTPUTS
        ],
        "error-codes": [{"code": int(code), "description": meaning} for code, meaning in MEANINGS.items()],
        "suggested-resources": {"cpu-cores": 4, "ram": 8, "walltime-estimate": 3600},
        "tags": {"application-type": "bids", "domain": ["neuroinformatics", "mri"]},
        "custom": {
            "BIDSAppSpecVersion": _SPECIFICATION,
            "cbrain:readonly-input-files": True,
            # They lie in the first output, and CBRAIN would save each of them again.
            "cbrain:ignore_outputs": [key for key, _, path, _ in _OUTPUTS if path],
        },
    }


def _in_container(image: str) -> dict[str, Any]:
    kind = "singularity" if image.endswith((".sif", ".simg")) else "docker"
    return {
        "container-image": {"type": kind, "image": image.removeprefix("docker://")},
        "environment-variables": [{"name": MOUNTED_VARIABLE, "value": "1"}],
    }


def _inputs(action: argparse.Action) -> Iterator[dict[str, Any]]:
    """Yield the action's input, or two for a switch that can be turned on and off."""
    on, *others = [flag for flag in action.option_strings if flag.startswith("--")] or [""]
    descriptions = {on: str(action.help).replace("%%", "%")}
    if isinstance(action, argparse.BooleanOptionalAction):
        descriptions[others[0]] = f"the opposite of {on}"
    for flag, description in descriptions.items():
        words = flag.removeprefix("--").split("-")
        key = _RESERVED_IDS.get(action.dest) or "".join(word.capitalize() for word in words)
        entry = {
            "id": key,
            "name": " ".join(words).capitalize() or key,
            "description": description,
            "value-key": f"[{key}]",
            "optional": bool(flag),
            **_type(action),
        }
        if flag:
            entry["command-line-flag"] = flag
        if action.nargs == "+":
            entry["list"] = True
        if action.choices:
            entry["value-choices"] = list(action.choices)
        yield entry


def _type(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if isinstance(action.type, values.Checked) and action.type.kind in (int, float):
        number: dict[str, Any] = {"type": "Number", "integer": action.type.kind is int}
        for bound in action.type.field.metadata:
            for inclusive, exclusive, key in (("ge", "gt", "minimum"), ("le", "lt", "maximum")):
                if hasattr(bound, inclusive):
                    number[key] = getattr(bound, inclusive)
                elif hasattr(bound, exclusive):
                    number |= {key: getattr(bound, exclusive), f"exclusive-{key}": True}
        return number
    return {"type": "File" if action.type is values.input_path else "String"}


def _either(on: dict[str, Any], off: dict[str, Any]) -> dict[str, Any]:
    members = [on["id"], off["id"]]
    return {"id": f"{on['id']}Switch", "name": on["name"], "members": members, "mutually-exclusive": True}
