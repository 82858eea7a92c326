"""The forms in which other tools list regions, each turned into rows with an index, a name and a color."""

from __future__ import annotations

import re
from contextlib import suppress
from xml.etree import ElementTree

from bids_fil.errors import InputError
from bids_fil.io.text import has_columns, is_comment, parse_table

Rows = list[dict[str, str]]

# The columns of the index and of the name: BIDS, AtlasPack, FastSurfer, DLMUSE and 3D Slicer.
_HEADERS = (
    ("index", "name"),
    ("index", "label"),
    ("id", "labelname"),
    ("id", "label name"),
    ("id", "name"),
    ("labelvalue", "name"),
)
_COLOR_COLUMNS = (("r", "g", "b"), ("color_r", "color_g", "color_b"))
_RGB = r"(?P<r>\d{1,3})\s+(?P<g>\d{1,3})\s+(?P<b>\d{1,3})"
_REST = r"(?P<rest>(\s+\d+){0,2})\s*(#.*)?"
_LINE_FORMATS = {
    "ITK-SNAP": re.compile(rf'(?P<index>\d+)\s+{_RGB}\s+[\d.]+\s+[01]\s+[01]\s+"(?P<name>.*)"'),
    # 3D Slicer's .ctbl is the same.
    "FreeSurfer": re.compile(rf"(?P<index>\d+)\s+(?P<name>\S+)\s+{_RGB}{_REST}"),
    "MRtrix": re.compile(rf"(?P<index>\d+)\s+(?P<short>\S+)\s+(?P<name>\S+)\s+{_RGB}{_REST}"),
}
_SIDE = r"(?i:left|right|[lr]h?\.?)"
# Brain Stem, 3rd Ventricle, BRAIN STEM and CA1 left are not an abbreviation and a name.
_TWO_WORDS = re.compile(rf"([A-Za-z][a-z]{{2,}}|\d+[a-z]{{2}}|{_SIDE}) .+|[A-Z]+ [A-Z]+|.+ {_SIDE}")
_ABBREVIATION = re.compile(r"\?+|\w+\.\w+")  # as MRtrix's own tables have them
_FASTSURFER_HEADER = re.compile(r"id\s+labelname\s+r\s+g\s+b(\s+a)?", re.IGNORECASE)
_MOST_XML = 4 * 2**20  # characters; a tree takes many times their memory


def parse_rows(text: str, file: str) -> Rows:
    if text.lstrip().startswith("<"):
        return _parse_fsl(text, file)
    return _parse_lines(text, file) or _parse_columns(text, file)


def _parse_columns(text: str, file: str) -> Rows:
    index, name = next((header for header in _HEADERS if has_columns(text, header)), _HEADERS[0])
    rows = parse_table(text, file, required=(index, name))
    for row in rows:
        row["index"], row["name"] = row[index], row[name]
        for columns in _COLOR_COLUMNS:
            if all(row.get(column) for column in columns):
                row.setdefault("color", _hex([row[column] for column in columns]))
    return rows


def _parse_lines(text: str, file: str) -> Rows:
    """Return the rows of a file in one of the formats without a header; none if it is in none of them."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not is_comment(line)]
    if lines and _FASTSURFER_HEADER.fullmatch(lines[0][1]) and "\t" not in lines[0][1]:
        del lines[0]
    for tool, pattern in _LINE_FORMATS.items():
        if not lines or not pattern.fullmatch(lines[0][1]):
            continue
        matches = []
        for number, line in lines:
            if not (match := pattern.fullmatch(line)):
                raise InputError(
                    f"{file}: line {number} is not in {tool}'s format, as the first entry is: "
                    f"{line[:80]!r}. Correct or remove the line. Only ITK-SNAP's names may hold spaces."
                )
            matches.append(match)
        if tool != "ITK-SNAP" and (name := _name_with_space(matches)):
            raise InputError(
                f"{file}: {name[:80]!r} may be a name with a space, which this format does not allow. "
                "Join its words by hyphens, or write a table with the columns index and name."
            )
        rows: dict[object, dict[str, str]] = {}
        for number, match in enumerate(matches):
            row = {
                "index": match["index"],
                "name": match["name"].strip(),
                "color": _hex([match[c] for c in "rgb"]),
            }
            # MRtrix lists a region once for each name that it may have in another table.
            rows.setdefault((match["index"], match["short"]) if tool == "MRtrix" else number, row)
        return list(rows.values())
    return []


def _name_with_space(lines: list[re.Match[str]]) -> str | None:
    """Return a name whose first word would pass for an abbreviation, or whose last for a shade of red."""
    if len({len(line["rest"].split()) == 2 for line in lines}) > 1:
        return next(f"{line['name']} {line['r']}" for line in lines if len(line["rest"].split()) == 2)
    if "short" not in lines[0].groupdict() or any(_ABBREVIATION.fullmatch(line["short"]) for line in lines):
        return None
    return next(filter(_TWO_WORDS.fullmatch, (f"{line['short']} {line['name']}" for line in lines)), None)


def _parse_fsl(text: str, file: str) -> Rows:
    """A probabilistic atlas counts its volumes from 0, and its label map holds that number plus one."""
    way_out = "Expected the XML file of an FSL atlas."
    if len(text) > _MOST_XML or "<!DOCTYPE" in text:
        raise InputError(f"{file}: is over {_MOST_XML // 2**20} MiB, or declares a document type. {way_out}")
    try:
        atlas = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))  # it is decoded already
    except ElementTree.ParseError as error:
        raise InputError(f"{file}: not valid XML ({error}). {way_out}") from error
    kind = (atlas.findtext("header/type") or "").strip().lower()
    if kind not in ("label", "probabilistic", "probabalistic", "statistic"):
        raise InputError(f"{file}: its header gives no type, Label or Probabilistic. {way_out}")
    rows = []
    for label in atlas.iterfind("data/label"):
        index = label.get("index", "").strip()
        if kind != "label":
            if not re.fullmatch("[0-9]{1,10}", index):
                raise InputError(
                    f"{file}: the index of {label.text!r} is {index[:20]!r}. Write a whole number."
                )
            index = str(int(index) + 1)
        rows.append({"index": index, "name": "".join(label.itertext()).strip()})
    return rows


def _hex(channels: list[str]) -> str:
    """Return what is no color as it is, for the reader to warn of."""
    with suppress(ValueError):
        if all(float(value).is_integer() for value in channels):
            return bytes(int(float(value)) for value in channels).hex()
    return " ".join(channels)
