"""The nodes that a network runs on, and who is whose neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.compiled.vector import find_among_four
from bids_fil.image.grid import Array

# A node, and its six neighbours. Reversing the rows negates them, which the gradient relies on.
STENCIL = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)])
MOST_IN_A_VOXEL = 4


class NodeIndex(NamedTuple):
    """`Nodes` as kernels take them. The last two arrays have room beyond their ends."""

    shape: tuple[int, ...]
    starts: Array  # the first node of each voxel, and the end of the last
    voxels: Array  # of each node
    label_ids: Array


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each voxel of a box holds a few nodes. Only nodes of one label see each other."""

    counts: Array  # uint8, of the box's shape: the nodes in each voxel
    label_ids: Array  # uint16, for each node in the voxels' order; no two in a voxel are the same

    @classmethod
    def of(cls, mask: Array) -> Nodes:
        """Return a node for each true voxel."""
        return cls(np.ascontiguousarray(mask, np.uint8), np.zeros(np.count_nonzero(mask), np.uint16))

    def __len__(self) -> int:
        return len(self.label_ids)

    @cached_property
    def index(self) -> NodeIndex:
        starts, voxels = (
            np.empty(self.counts.size + 1, np.uint32),
            np.empty(len(self) + MOST_IN_A_VOXEL, np.uint32),
        )
        _number(self.counts.reshape(-1), starts, voxels)
        return NodeIndex(self.counts.shape, starts, voxels, np.pad(self.label_ids, (0, MOST_IN_A_VOXEL)))

    @property
    def planes(self) -> list[slice]:
        """The nodes of each plane along the first axis."""
        return [slice(*ends) for ends in pairwise(self.index.starts[:: self.counts[0].size].tolist())]

    def neighbours(self, dilation: int, rows: slice) -> Array:
        """Return the nodes under each row's dilated stencil; -1 where there is none."""
        out = np.empty((rows.stop - rows.start, len(STENCIL)), np.int32)
        _link(self.index, dilation, rows.start, out)
        return out


@serial
def _number(counts: Array, starts: Array, voxels: Array) -> None:
    end = 0
    for voxel in range(len(counts)):
        starts[voxel] = end
        for ahead in range(MOST_IN_A_VOXEL):
            voxels[np.uint64(end + ahead)] = voxel
        end += counts[voxel]
    starts[-1] = end


@serial
def _link(index: NodeIndex, dilation: int, first: int, out: Array) -> None:
    nx, ny, nz = index.shape
    x, y = dilation * ny * nz, dilation * nz
    i: Number = 0
    j: Number = 0
    row_start: Number = 0
    for n in range(len(out)):
        voxel, label_id = np.int64(index.voxels[np.uint64(first + n)]), index.label_ids[np.uint64(first + n)]
        if voxel >= row_start + nz:  # dividing is slow
            i, j = divmod(voxel // nz, ny)
            row_start = (i * ny + j) * nz
        k = voxel - row_start
        out[n, 0] = _find(index, label_id, voxel - x) if i >= dilation else -1
        out[n, 1] = _find(index, label_id, voxel - y) if j >= dilation else -1
        out[n, 2] = _find(index, label_id, voxel - dilation) if k >= dilation else -1
        out[n, 3] = first + n
        out[n, 4] = _find(index, label_id, voxel + dilation) if k + dilation < nz else -1
        out[n, 5] = _find(index, label_id, voxel + y) if j + dilation < ny else -1
        out[n, 6] = _find(index, label_id, voxel + x) if i + dilation < nx else -1


@inline
def _find(index: NodeIndex, label_id: int, voxel: Number) -> Number:
    """Return a voxel's node that has this label, or -1."""
    start: Number = np.int64(index.starts[np.uint64(voxel)])
    found = start + find_among_four(index.label_ids, start, label_id)
    return found | (np.int64(index.starts[np.uint64(voxel + 1)]) - found - 1) >> 63
