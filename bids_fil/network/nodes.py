"""The nodes that a network runs on, and who is whose neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.compiled.vector import find_among_four
from bids_fil.image.grid import Array

# A node, and its six neighbours. Reversing the rows negates them, which the gradient relies on.
STENCIL = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)])
MOST_IN_A_VOXEL = 4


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
    def starts(self) -> Array:
        """The first node of each voxel, and the end of the last."""
        starts = np.zeros(self.counts.size + 1, np.uint32)
        np.cumsum(self.counts, dtype=np.uint32, out=starts[1:])
        return starts

    @cached_property
    def _padded_ids(self) -> Array:
        return np.pad(self.label_ids, (0, MOST_IN_A_VOXEL))

    @property
    def plane_starts(self) -> Array:
        """The first node of each plane along the first axis, and the end of the last."""
        return self.starts[:: self.counts[0].size].astype(np.int64)

    def neighbours(self, dilation: int, rows: slice, capacity: int) -> Array:
        """Return the indices under each row's dilated stencil, modulo ``capacity``; that itself for none.

        No neighbour may be further than ``capacity`` from the first row.
        """
        out = np.empty((rows.stop - rows.start, len(STENCIL)), np.int32)
        voxel = int(np.searchsorted(self.starts, np.uint32(rows.start), "right")) - 1
        _link(
            self.starts,
            self._padded_ids,
            self.counts.shape,
            dilation,
            voxel,
            int(rows.start),
            int(capacity),
            out,
        )
        return out


@serial
def _link(
    starts: Array,
    label_ids: Array,
    shape: tuple,
    dilation: int,
    voxel: int,
    first: int,
    capacity: int,
    out: Array,
) -> None:
    nx, ny, nz = shape
    i, j, k = voxel // (ny * nz), voxel // nz % ny, voxel % nz
    base, x, y = first - first % capacity, dilation * ny * nz, dilation * nz
    for n in range(len(out)):
        while starts[np.uint64(voxel + 1)] <= first + n:
            voxel, k = voxel + 1, k + 1
            if k == nz:
                i, j, k = (i + 1, 0, 0) if j + 1 == ny else (i, j + 1, 0)
        node = starts, label_ids, label_ids[np.uint64(first + n)], base, capacity
        out[n, 0] = _find(node, voxel - x) if i >= dilation else capacity
        out[n, 1] = _find(node, voxel - y) if j >= dilation else capacity
        out[n, 2] = _find(node, voxel - dilation) if k >= dilation else capacity
        out[n, 3] = _wrap(first + n - base, capacity)
        out[n, 4] = _find(node, voxel + dilation) if k + dilation < nz else capacity
        out[n, 5] = _find(node, voxel + y) if j + dilation < ny else capacity
        out[n, 6] = _find(node, voxel + x) if i + dilation < nx else capacity


@inline
def _find(node: tuple, voxel: int) -> Number:
    """Return the index of a voxel's node that has the same label, as `Nodes.neighbours` does."""
    starts, label_ids, label_id, base, capacity = node
    start: Number = np.int64(starts[np.uint64(voxel)])
    found = start + find_among_four(label_ids, start, label_id)
    is_there = np.int64(found < starts[np.uint64(voxel + 1)])
    return capacity + is_there * (_wrap(found - base, capacity) - capacity)


@inline
def _wrap(index: int, capacity: int) -> int:
    return index + capacity * ((index < 0) - (index >= capacity))
