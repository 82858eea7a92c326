"""One layer: a weighted sum over each node's neighbours, and its gradients.

In a trained network three quarters of the rectified values are zero. Only the others are kept and visited.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bids_fil.compiled.decorators import inline, serial
from bids_fil.compiled.sparse import COPIED, PACKED, append_nonzero, copy_run
from bids_fil.compiled.vector import (
    LANES,
    ROW,
    load_like,
    load_row,
    repeat,
    repeat_eight,
    store,
    where_positive,
)
from bids_fil.image.grid import Array, Floats
from bids_fil.network.nodes import STENCIL

CHANNELS = ROW  # of every layer's output, and the most of its input
TAPS = len(STENCIL)
_ROOM = TAPS * CHANNELS + COPIED  # for the terms of one node
_CACHE_LINE = 64  # bytes


class Activations(NamedTuple):
    """The values of a run of nodes that are not zero. An empty row comes first, for a missing neighbour."""

    first: int  # node
    starts: Array  # uint32: where each row begins, and where the last one ends
    values: Floats
    channels: Array  # uint8, of each value

    @classmethod
    def of(cls, dense: Floats, first: int = 0) -> Activations:
        """dense: (nodes, channels), with a multiple of `PACKED` channels."""
        if dense.shape[1] % PACKED or dense.shape[1] > CHANNELS:
            raise ValueError(f"cannot pack {dense.shape[1]} channels")
        return cls(first, *_pack(np.ascontiguousarray(dense, np.float32)))


# Where the neighbours of a run of nodes lie: the first tap's, those of the taps between, and the last tap's.
Inputs = tuple[Activations, Activations, Activations]


def aligned_empty(*shape: int) -> Floats:
    """A vector that straddles two cache lines takes twice as long to load."""
    size = int(np.prod(shape))
    room = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)


@serial
def _pack(dense: Floats) -> tuple[Array, Floats, Array]:
    count, width = dense.shape
    starts, end = np.zeros(count + 2, np.uint32), 0
    values, channels = np.empty(dense.size + COPIED, np.float32), np.empty(dense.size + COPIED, np.uint8)
    for n in range(count):
        for k in range(0, width, PACKED):
            end = append_nonzero(load_like(dense, n * width + k, repeat_eight(0)), values, channels, end, k)
        starts[np.uint64(n + 2)] = end
    return starts, values[: end + COPIED].copy(), channels[: end + COPIED].copy()


@inline
def _add_terms(source: Activations, node: int, tap: int, values: Floats, rows: Array, count: int) -> int:
    row = max(node - source.first + 1, 0)
    start, end = np.int64(source.starts[np.uint64(row)]), np.int64(source.starts[np.uint64(row + 1)])
    copy_run(source.values, source.channels, start, values, rows, count, tap * CHANNELS)
    if end - start > COPIED:
        copy_run(source.values, source.channels, start + COPIED, values, rows, count + COPIED, tap * CHANNELS)
    return count + int(end - start)


@inline
def _list_terms(inputs: Inputs, neighbours: Array, n: Any, values: Floats, rows: Array) -> int:
    """List the values of all of a node's neighbours, each with its row of the weights, and count them.

    One loop over this list mispredicts its end once. A loop for each neighbour would do so seven times.
    """
    count = _add_terms(inputs[0], neighbours[n, 0], 0, values, rows, 0)
    for tap in range(1, TAPS - 1):
        count = _add_terms(inputs[1], neighbours[n, tap], tap, values, rows, count)
    return _add_terms(inputs[2], neighbours[n, TAPS - 1], TAPS - 1, values, rows, count)


@inline
def _term(weights: Floats, values: Floats, rows: Array, at: int) -> Any:
    return load_row(weights, rows[np.uint64(at)] * CHANNELS) * values[np.uint64(at)]


@serial
def convolve(
    inputs: Inputs, neighbours: Array, weights: Floats, bias: Floats, gate: Floats, out: Floats
) -> None:
    """Write ``bias + sum(inputs[neighbours[:, tap]] @ weights[tap])`` where ``gate`` is positive, else 0.

    weights: (TAPS, CHANNELS, CHANNELS). With ``out`` as its own gate that is a rectifier.
    """
    values, rows = np.empty(_ROOM, np.float32), np.empty(_ROOM, np.uint8)
    for n in range(len(neighbours)):
        count = _list_terms(inputs, neighbours, np.uint64(n), values, rows)
        store(values, count, repeat(0))
        store(rows, count, repeat(0))
        even = load_row(bias, 0)
        odd, at = even * 0, 0
        while at < count:
            even += _term(weights, values, rows, at)
            odd += _term(weights, values, rows, at + 1)
            even += _term(weights, values, rows, at + 2)
            odd += _term(weights, values, rows, at + 3)
            at += LANES
        store(out, n * CHANNELS, even + odd)
        store(out, n * CHANNELS, where_positive(load_row(gate, n * CHANNELS), even + odd))


@serial
def weight_gradient(inputs: Inputs, neighbours: Array, by_output: Floats, out: Floats) -> None:
    """Add ``inputs[neighbours[:, tap]].T @ by_output`` to ``out[tap]``."""
    values, rows = np.empty(_ROOM, np.float32), np.empty(_ROOM, np.uint8)
    for n in range(len(neighbours)):
        by = load_row(by_output, n * CHANNELS)
        for term in range(_list_terms(inputs, neighbours, np.uint64(n), values, rows)):
            at = rows[np.uint64(term)] * CHANNELS
            store(out, at, load_row(out, at) + by * values[np.uint64(term)])
