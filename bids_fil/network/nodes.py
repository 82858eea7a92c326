"""The nodes that a network runs on, and who is whose neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.image.grid import Array
from bids_fil.image.probabilities import CANDIDATES

# A node, and its six neighbours. Reversing the rows negates them, which the gradient relies on.
STENCIL = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)])
MOST_IN_A_VOXEL = CANDIDATES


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
            self.label_ids,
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
    base, last = first - first % capacity, np.uint64(max(len(label_ids) - 1, 0))
    for n in range(len(out)):
        while starts[np.uint64(voxel + 1)] <= first + n:
            voxel, k = voxel + 1, k + 1
            if k == nz:
                i, j, k = (i + 1, 0, 0) if j + 1 == ny else (i, j + 1, 0)
        label_id = label_ids[np.uint64(first + n)]
        out[n, 3] = _wrap(first + n - base, capacity)
        for axis, (at, size, stride) in enumerate(((i, nx, ny * nz), (j, ny, nz), (k, nz, 1))):
            before = (
                _find(starts, label_ids, last, voxel - dilation * stride, label_id) if at >= dilation else -1
            )
            after = (
                _find(starts, label_ids, last, voxel + dilation * stride, label_id)
                if at + dilation < size
                else -1
            )
            out[n, axis] = capacity if before < 0 else _wrap(before - base, capacity)
            out[n, 6 - axis] = capacity if after < 0 else _wrap(after - base, capacity)


@inline
def _find(starts: Array, label_ids: Array, last: Number, voxel: int, label_id: int) -> Number:
    """A loop of fixed length has no branches to mispredict."""
    start, end, found = (
        np.uint64(starts[np.uint64(voxel)]),
        np.uint64(starts[np.uint64(voxel + 1)]),
        np.int64(-1),
    )
    for rank in range(MOST_IN_A_VOXEL):
        other = start + np.uint64(rank)
        found = np.int64(other) if (other < end) & (label_ids[min(other, last)] == label_id) else found
    return found


@inline
def _wrap(index: int, capacity: int) -> int:
    return index + capacity * ((index < 0) - (index >= capacity))
