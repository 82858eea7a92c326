"""A lookup table in the form that each viewer opens."""

from __future__ import annotations

import re

from bids_fil.model.lookup import LookupTable


def viewer_files(lookup: LookupTable) -> dict[str, str]:
    """Return each file's text, by the end of its name."""
    lines = {
        "freeview.txt": ["0 Unknown 0 0 0 0"],
        "itksnap.txt": ['0 0 0 0 0 0 0 "Clear Label"'],
        "fsleyes.lut": [],
        "slicer.ctbl": ["0 Background 0 0 0 0"],
    }
    for region in sorted(lookup.regions, key=lambda region: region.index):
        index, rgb = region.index, " ".join(map(str, region.rgb))
        phrase = " ".join(region.name.replace('"', "'").split())
        word = re.sub(r"[\s#']", "_", phrase)
        lines["freeview.txt"].append(f"{index} {word} {rgb} 0")  # the last is its transparency
        lines["itksnap.txt"].append(f'{index} {rgb} 1 1 1 "{phrase}"')
        lines["fsleyes.lut"].append(" ".join([str(index), *(f"{c / 255:.5f}" for c in region.rgb), phrase]))
        lines["slicer.ctbl"].append(f"{index} {word} {rgb} 255")  # and here its opacity
    return {ending: "\n".join(rows) + "\n" for ending, rows in lines.items()}
