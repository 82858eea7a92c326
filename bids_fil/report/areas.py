"""Where each region lies in a figure, so that a page without a script can name what is pointed at.

A figure stores them as hidden paths. The page takes only their numbers: the file may have been altered.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bids_fil.image.grid import Array

_CELL = 3  # pixels
_STORED = re.compile(r'<path data-region="([0-9]{1,10})" display="none" d="([mh0-9 -]*)"/>\n')


class Picture(NamedTuple):
    svg: str
    areas: dict[int, str]  # by region index: a path whose stroke covers it, in cells
    cell: int = _CELL


def areas_of(labels: Array) -> dict[int, str]:
    """Return the runs of each region along the rows of a picture.

    >>> areas_of(np.kron([[0, 7, 7], [7, 0, 0]], np.ones((3, 3), int)))
    {7: 'm1 0h2m-3 1h1'}
    """
    cells = np.pad(labels[_CELL // 2 :: _CELL, _CELL // 2 :: _CELL], [(0, 0), (1, 1)])
    rows, edges = (along.tolist() for along in np.nonzero(np.diff(cells)))
    paths: dict[int, list[str]] = defaultdict(list)
    pens: dict[int, tuple[int, int]] = {}
    for y, start, end in zip(rows, edges, edges[1:], strict=False):
        if index := int(cells[y, start + 1]):
            x0, y0 = pens.get(index, (0, 0))
            paths[index].append(f"m{start - x0} {y - y0}h{end - start}")
            pens[index] = end, y
    return {index: "".join(runs) for index, runs in paths.items()}


def take_apart(figure: str) -> Picture:
    return Picture(_STORED.sub("", figure), {int(index): path for index, path in _STORED.findall(figure)})
