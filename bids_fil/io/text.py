"""Text, tables, JSON and settings, as editors and spreadsheets on any system save them."""

from __future__ import annotations

import codecs
import csv
import io
import json
import logging
import math
import numbers
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_fil.errors import InputError
from bids_fil.io.files import PathLike, open_input

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 32 * 2**20
MISSING = "n/a"

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = "\t;,|"
_HEADER_WITHIN = 20  # rows
# Leading apostrophes count too, so that removing one always restores the text.
_FORMULA = re.compile(r"'*[=+\-@]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[+-]?[0-9]+)?")
_FAILED_FORMULA = re.compile(r"#(N/?[ABDV]|[A-ZÀ-Ü/0¡¿]+[!?])")  # #N/A and #REF!, in several languages

Row = tuple[int, list[str]]  # the line's number, and its cells


def read_text(path: PathLike) -> str:
    """Return a file's text, with newlines as line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    name = Path(path).name
    with open_input(path) as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for a text file. "
            "Check that this is the right file."
        )
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{name}: this is a workbook or an archive. Save it as tab-separated text.")
    text = _decode(content, name).lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name}: expected text, found binary data. Check that this is the right file.")
    return re.sub(r"\r+\n?", "\n", text)


def _decode(content: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name}: byte {error.start} is not valid {encoding.upper()}. Save the file again as UTF-8."
            ) from error
    logger.warning("%s: not UTF-8, so read as Windows-1252. If letters look wrong, save it as UTF-8.", name)
    # Byte by byte, so that one pasted character does not garble the rest of a UTF-8 file.
    return content.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def read_json(path: PathLike) -> dict[str, Any]:
    """Return the object that a JSON file holds."""
    return _parse_json(read_text(path), Path(path).name)


def _parse_json(text: str, name: str) -> dict[str, Any]:
    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result and result[key] != value:
                raise ValueError(f"the key {key!r} has two different values")
            result[key] = value
        return result

    try:
        content = json.loads(text, object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}: not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "JSON needs straight double quotes, and allows no comment and no comma after the last item."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not usable JSON ({error}). Correct the file.") from error
    if not isinstance(content, dict):
        raise InputError(f'{name}: expected a JSON object. Write it as {{"key": value, ...}}.')
    return content


def read_settings(path: PathLike) -> dict[str, Any]:
    """Return the keys and values of a JSON or TOML file. Only JSON can start with a brace."""
    text, name = read_text(path), Path(path).name
    if text.lstrip().startswith("{") or name.lower().endswith(".json"):
        return _parse_json(text, name)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid TOML ({error}). Write one `key = value` a line.") from error


def read_table(path: PathLike, required: Sequence[str] = ()) -> list[dict[str, str]]:
    """Return a table's rows, by lower-case column name. Cells are trimmed, and absent ones are empty.

    The header is the first row that has the ``required`` columns, whatever the delimiter.
    """
    return parse_table(read_text(path), Path(path).name, required)


def parse_table(text: str, name: str, required: Sequence[str] = ()) -> list[dict[str, str]]:
    r"""Do what ``read_table`` does, for text that has been read from the file ``name``.

    >>> parse_table("My regions\n\nIndex;Name\n17; Hippocampus\n", "regions.csv", ["index"])
    [{'index': '17', 'name': 'Hippocampus'}]
    """
    text = unicodedata.normalize("NFC", text)
    delimiter, header_line, header = _find_header(text, name, [column.lower() for column in required])
    repeated = [column for column, count in Counter(header).items() if column and count > 1]
    if repeated:
        raise InputError(f"{name}: two columns are called {repeated[0]!r}. Rename or remove one.")
    table = []
    for line, cells in _split(text, delimiter, name):
        if line <= header_line or [cell.lower() for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{name}: line {line} has {len(cells)} cells, but the header has {len(header)}. "
                f"Put double quotes around a cell that contains {delimiter!r}."
            )
        cells += [""] * (len(header) - len(cells))
        table.append({column: cell for column, cell in zip(header, cells, strict=False) if column})
    return table


def is_failed_formula(cell: str) -> bool:
    return _FAILED_FORMULA.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    """What a spreadsheet writes for a formula that failed starts with # too, and stands for a lost value.

    >>> is_comment("#17 Hippocampus"), is_comment("#N/A,Hippocampus")
    (True, False)
    """
    return line.lstrip().startswith("#") and not is_failed_formula(re.split(r"[\s,;|]", line.lstrip())[0])


def has_columns(text: str, columns: Sequence[str]) -> bool:
    """Whether `parse_table` would find a header with these lower-case columns."""
    try:
        _find_header(text, "", list(columns))
    except InputError:
        return False
    return True


def _find_header(text: str, name: str, required: list[str]) -> tuple[str, int, list[str]]:
    """Return the delimiter, and the header's line and columns."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(_DELIMITERS + ' "')]
    if not lines:
        raise InputError(f"{name}: the table is empty. Add a header and rows.")
    spellings = {column.replace("_", " "): column for column in required}

    def width(header: list[str]) -> int:
        return sum(map(bool, header))

    fitting = []
    for delimiter in "\t" if "\t" in text and not required else _DELIMITERS:
        rows = [
            (delimiter, number, [spellings.get(cell.lower(), cell.lower()) for cell in cells])
            for number, line in lines[:_HEADER_WITHIN]
            for _, cells in _split(line, delimiter, name, strict=False)
        ]
        rows = [row for row in rows if set(required) <= set(row[2])]
        fitting += ([row for row in rows if width(row[2]) > 1] or rows)[:1]  # a title fills one cell
    if not fitting:
        raise InputError(
            f"{name}: expected a header with the columns {', '.join(required)}, found {lines[0][1][:80]!r}. "
            "Add or correct the header, and separate columns by tabs, commas or semicolons."
        )
    return max(fitting, key=lambda row: width(row[2]))


def _split(text: str, delimiter: str, name: str, strict: bool = True) -> list[Row]:
    """Return the rows that are not blank."""
    try:
        rows = _split_quoted(text, delimiter, name, strict)
    except InputError:
        if delimiter != "\t":
            raise
        # In plain TSV, a quote is a character like any other, unless a pair of them encloses the cell.
        lines = enumerate(text.split("\n"), 1)
        rows = [(number, list(map(_unquote, line.split("\t")))) for number, line in lines]
    cleaned = ((number, [_unescape(cell.strip()) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in cleaned if any(cells)]


def _split_quoted(text: str, delimiter: str, name: str, strict: bool) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows = []
    try:
        for cells in reader:
            # Two stray quotes in one column enclose as many delimiters as a row has.
            if any("\n" in cell and cell.count(delimiter) >= len(cells) - 1 for cell in cells):
                raise csv.Error("a pair of quotes encloses what looks like a row")
            rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(
            f"{name}: cannot split line {reader.line_num} into cells ({error}). "
            "Check the double quotes up to that line."
        ) from error
    return rows


def _unquote(cell: str) -> str:
    match = re.fullmatch(r'"((?:[^"]|"")*)"', cell.strip())
    return match[1].replace('""', '"') if match else cell


def _unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def tsv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any] | Sequence[Any]]) -> str:
    r"""Return a BIDS table. A row is a mapping by column, or a sequence in the order of the columns.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which ``read_table`` removes.

    >>> tsv_text(["name", "dice"], [{"name": "=1+1", "dice": None}, ["Pons", -0.5]])
    "name\tdice\n'=1+1\tn/a\nPons\t-0.5\n"
    """
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell_text, columns))
    for row in rows:
        values = [row.get(column) for column in columns] if isinstance(row, Mapping) else row
        writer.writerow(_cell_text(value) for _, value in zip(columns, values, strict=True))
    return text.getvalue()


def _cell_text(value: Any) -> str:
    if value is None:
        return MISSING
    if type(value) is float:  # most cells of a large study
        return format(value, ".10g") if math.isfinite(value) else MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        # By way of str, so that a float32 does not gain digits that it never had.
        return format(float(str(value)), ".10g") if math.isfinite(value) else MISSING
    text = re.sub(r"[\x00-\x1f\x85\u2028\u2029]+", " ", str(value)).strip()
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        return f"'{text}"
    return text or MISSING
