"""The nodes that a network runs on, and who is whose neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_fil.image.grid import Array
from bids_fil.image.kernel import serial

# A node, and its six neighbours. Reversing the rows negates them, which the gradient relies on.
STENCIL = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)])


@dataclass(frozen=True, eq=False)
class Nodes:
    """Each voxel of a box holds any number of nodes. Only nodes of one name see each other."""

    counts: Array  # uint8, of the box's shape: the nodes in each voxel
    names: Array  # uint16, for each node in the voxels' order; no two in a voxel are the same

    @classmethod
    def of(cls, mask: Array) -> Nodes:
        """Return a node for each true voxel."""
        return cls(np.ascontiguousarray(mask, np.uint8), np.zeros(np.count_nonzero(mask), np.uint16))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def plane_starts(self) -> Array:
        """The first node of each plane along the first axis, and the end of the last."""
        return np.concatenate([[0], self.counts.sum(axis=(1, 2), dtype=np.int64).cumsum()])

    def planes(self, low: int, high: int) -> Nodes:
        return Nodes(self.counts[low:high], self.names[self.plane_starts[low] : self.plane_starts[high]])

    def neighbours(self, dilation: int) -> Array:
        """Return the (nodes, 7) indices under the dilated stencil; ``len(self)`` where there is none."""
        out = np.full((len(self), len(STENCIL)), len(self), np.int32)
        _link(self.counts, self.names, dilation, out)
        return out


@serial
def _link(counts: Array, names: Array, dilation: int, out: Array) -> None:
    nx, ny, nz = counts.shape
    starts = np.zeros(counts.size + 1, np.uint32)
    for voxel, count in enumerate(counts.reshape(-1)):
        starts[voxel + 1] = starts[voxel] + count
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                voxel = (i * ny + j) * nz + k
                for own in range(starts[voxel], starts[voxel + 1]):
                    out[own, 3] = own
                    for axis, (position, stride) in enumerate(((i, ny * nz), (j, nz), (k, 1))):
                        if position >= dilation:
                            before = np.uint64(voxel - dilation * stride)
                            for other in range(starts[before], starts[before + np.uint64(1)]):
                                if names[other] == names[own]:
                                    out[own, axis], out[other, 6 - axis] = other, own
