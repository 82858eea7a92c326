"""Turning single arguments into values. argparse puts the option's name before each error."""

from __future__ import annotations

import os
import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from bids_fil.app.exits import ExitCode, RunError
from bids_fil.app.inputs.study_tables import column_key, has_value
from bids_fil.app.names import LABEL
from bids_fil.app.options import CONTRASTS, LEVELS, MNI_IMAGES, SUFFIXES, ContrastSet, Extra
from bids_fil.errors import InputError
from bids_fil.io.text import has_columns, is_comment, parse_table, read_text
from bids_fil.model.settings import MNI

_SPELLINGS = {suffix.lower(): contrasts for suffix, contrasts in SUFFIXES.items()}
_SUBJECT, _SESSION = "participant_id", "session_id"
_PREFIXES = {_SUBJECT: "sub-", _SESSION: "ses-"}


@dataclass(frozen=True, eq=False)
class Checked:
    """A value of a pydantic field's type, within the field's bounds."""

    annotation: Any
    field: FieldInfo

    @property
    def kind(self) -> type:
        """bool, int or float, also where None is allowed; otherwise str."""
        types = (self.annotation, *get_args(self.annotation))
        return next((kind for kind in (bool, float, int) if kind in types), str)

    def __call__(self, text: str) -> Any:
        marks = (None, *self.field.metadata)  # Annotated needs at least one
        bounded: Any = Annotated[self.annotation, *marks]
        try:
            return TypeAdapter(bounded, config=ConfigDict(allow_inf_nan=False)).validate_python(text)
        except ValidationError as error:
            raise ArgumentTypeError(f"{text!r}: {error.errors()[0]['msg']}") from error


def level(text: str) -> str:
    if text not in LEVELS:
        raise RunError(ExitCode.UNKNOWN_LEVEL, f"unknown analysis level {text!r}: use participant or group.")
    return LEVELS[text]


def output_path(text: str) -> Path:
    if not text:  # an unset shell variable would otherwise mean the current folder
        raise ArgumentTypeError("the path is empty")
    return Path(text).absolute()


def input_path(text: str) -> Path:
    """A path that has to exist. That is checked once the usage is known to be right."""
    return output_path(text)


def subject_labels(text: str) -> list[tuple[str, str | None]]:
    """Return each subject with the session that a table gives in its row, if any."""
    return [(row[_SUBJECT], row.get(_SESSION)) for row in _labels(text, _SUBJECT, _SESSION)]


def session_labels(text: str) -> list[str]:
    rows = _labels(text, _SESSION, _SUBJECT)
    pairs = {(row[_SUBJECT], row[_SESSION]) for row in rows if _SUBJECT in row}
    if len(pairs) < len({subject for subject, _ in pairs}) * len({session for _, session in pairs}):
        raise ArgumentTypeError(
            f"{text}: lists other sessions for some subjects than for others. Give it to --participant-label"
        )
    return [row[_SESSION] for row in rows]


def _labels(text: str, column: str, other: str) -> list[dict[str, str]]:
    """Return one label, or those in a file: one a line, or a table's ``column`` with its ``other``."""

    def bare(word: str, column: str) -> str:
        # The shell completes a folder with a slash, and R puts quotes around text.
        return word.strip().strip("\"'").rstrip("/").removeprefix(_PREFIXES[column])

    def hint(column: str) -> str:
        return f"expected letters and digits, as in 01 or {_PREFIXES[column]}01"

    if LABEL.fullmatch(bare(text, column)):
        return [{column: bare(text, column)}]
    if not os.path.lexists(text):
        raise ArgumentTypeError(f"{text!r}: {hint(column)}, or a file that lists such labels")
    try:
        content = "\n".join(line for line in read_text(text).split("\n") if not is_comment(line))
        if has_columns(content, [column]):
            table = (
                {column_key(c): cell for c, cell in row.items()}
                for row in parse_table(content, text, [column])
            )
            rows = [
                {c: row[c] for c in (column, other) if c == column or has_value(row.get(c, ""))}
                for row in table
            ]
        else:
            rows = [{column: word} for word in re.findall(r"[^\s,;]+", content)]
    except InputError as error:
        raise ArgumentTypeError(str(error)) from error
    if not rows:  # which would mean all
        raise ArgumentTypeError(f"{text}: lists no label. Write one a line")
    for key, word in (pair for row in rows for pair in row.items()):
        if not LABEL.fullmatch(bare(word, key)):
            raise ArgumentTypeError(f"{text}: lists {word[:80]!r}: {hint(key)}")
    return [{key: bare(word, key) for key, word in row.items()} for row in rows]


def container_image(text: str) -> str:
    if not re.fullmatch(r"[\w/][\w./:@+-]*|\.\.?/[\w./+-]+", text):  # bosh hands it to a shell unquoted
        raise ArgumentTypeError(
            f"{text!r}: expected a tag such as bids-fil:latest, or the path of a .sif file"
        )
    return text


def model_name(text: str) -> str:
    if not re.fullmatch(r"[a-zA-Z0-9]{1,64}", text):
        raise ArgumentTypeError(f"{text!r}: the name goes into file names: use up to 64 letters and digits")
    return text


def contrast_set(text: str) -> ContrastSet:
    """Split a set into its contrasts, under their present names.

    >>> contrast_set("t2w+PD")
    ('T2w', 'PDw')
    """
    contrasts: list[str] = []
    for word in text.split("+"):
        if word.lower() not in _SPELLINGS:
            raise ArgumentTypeError(
                f"unknown contrast {word!r}: use {', '.join(CONTRASTS)} or another anatomical suffix of "
                "BIDS, joined by + as in T2w+PDw"
            )
        contrasts += _SPELLINGS[word.lower()]
    if len(set(contrasts)) < len(contrasts):
        raise ArgumentTypeError(f"{text!r} names a contrast twice")
    return tuple(contrasts)


def output_space(text: str) -> tuple[Extra, Extra]:
    """Return what is saved for a space: what its resolutions share, and the images of one.

    >>> output_space("MNI152NLin2009cAsym:res-01")
    ('MNI152NLin2009cAsym', 'MNI152NLin2009cAsym:res-1')
    """
    if not (match := re.fullmatch(f"{MNI}(?::res-0?([12]))?", text, re.IGNORECASE)):
        raise ArgumentTypeError(
            f"unknown space {text!r}: use {MNI} (2 mm), {' or '.join(MNI_IMAGES.values())}. "
            "The outputs in the scan's own space are always written"
        )
    return MNI, MNI_IMAGES[int(match[1] or 2)]


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ArgumentTypeError(f"{text!r}: expected I/N with I from 1 to N, such as 3/10")
    return int(match[1]), int(match[2])
