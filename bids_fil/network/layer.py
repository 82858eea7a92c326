"""One layer: a weighted sum over each node's neighbours, and its gradients.

In a trained network three quarters of the rectified values are zero. The kernels visit only the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.compiled.vector import (
    LANES,
    ROW,
    load,
    load_row,
    lowest_bit,
    nonzero_lanes,
    store,
    where_positive,
)
from bids_fil.image.grid import Array, Floats

CHANNELS = ROW  # of every layer's output, and the most of its input
_BLOCK = 48  # nodes whose sums stay in the first-level cache, beside the weights of one tap
_CACHE_LINE = 64  # bytes


class Activations(NamedTuple):
    """A row for each node, and a last row of zeros that stands for a missing neighbour."""

    values: Floats  # channels are a multiple of four
    nonzero: Array  # uint32, a bit for each channel

    @classmethod
    def room_for(cls, nodes: int, channels: int = CHANNELS) -> Activations:
        values = aligned_empty(nodes + 1, channels)
        values[-1] = 0
        return cls(values, np.zeros(nodes + 1, np.uint32))

    @classmethod
    def of(cls, values: Floats) -> Activations:
        out = cls.room_for(*values.shape)
        out.rows(0, len(values)).write(values)
        return out

    def rows(self, start: int, count: int) -> Activations:
        return Activations(self.values[start : start + count], self.nonzero[start : start + count])

    def write(self, values: Floats) -> None:
        self.values[:] = values
        _mark(self, 0, len(values))


def aligned_empty(*shape: int) -> Floats:
    """A vector that straddles two cache lines takes twice as long to load."""
    size = int(np.prod(shape))
    room = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)


@serial
def _mark(rows: Activations, first: int, last: int) -> None:
    channels = rows.values.shape[1]
    for n in range(first, last):
        bits = 0
        for k in range(0, channels, LANES):
            bits |= nonzero_lanes(load(rows.values, n * channels + k)) << k
        rows.nonzero[np.uint64(n)] = bits


@inline
def _neighbour(inputs: Activations, neighbours: Array, n: int, tap: int) -> tuple[Number, Number]:
    """Return where a neighbour's row begins, and which of its channels are not zero."""
    row = np.uint64(neighbours[np.uint64(n), tap])
    return row * np.uint64(inputs.values.shape[1]), np.int64(inputs.nonzero[row])


@serial
def convolve(
    inputs: Activations, neighbours: Array, weights: Floats, bias: Floats, gate: Floats, out: Activations
) -> None:
    """Write ``bias + sum(inputs[neighbours[:, tap]] @ weights[tap])`` where ``gate`` is positive, else 0.

    With ``out`` as its own gate that is a rectifier.
    """
    flat, sums = inputs.values.reshape(-1), out.values
    for first in range(0, len(neighbours), _BLOCK):
        last = min(first + _BLOCK, len(neighbours))
        for n in range(first, last):
            store(sums, n * CHANNELS, load_row(bias, 0))
        for tap in range(len(weights)):
            matrix = weights[tap]
            for n in range(first, last):
                start, left = _neighbour(inputs, neighbours, n, tap)
                total = load_row(sums, n * CHANNELS)
                while left:
                    k, left = lowest_bit(left), left & (left - 1)
                    total += load_row(matrix, k * CHANNELS) * flat[start + np.uint64(k)]
                store(sums, n * CHANNELS, total)
        for n in range(first, last):
            total = where_positive(load_row(gate, n * CHANNELS), load_row(sums, n * CHANNELS))
            store(sums, n * CHANNELS, total)
            out.nonzero[np.uint64(n)] = nonzero_lanes(total)


@serial
def weight_gradient(inputs: Activations, neighbours: Array, by_output: Floats, out: Floats) -> None:
    """Add ``inputs[neighbours[:, tap]].T @ by_output`` to ``out[tap]``."""
    flat = inputs.values.reshape(-1)
    for first in range(0, len(neighbours), _BLOCK):
        for tap in range(len(out)):
            matrix = out[tap]
            for n in range(first, min(first + _BLOCK, len(neighbours))):
                start, left = _neighbour(inputs, neighbours, n, tap)
                by = load_row(by_output, n * CHANNELS)
                while left:
                    k, left = lowest_bit(left), left & (left - 1)
                    store(
                        matrix, k * CHANNELS, load_row(matrix, k * CHANNELS) + by * flat[start + np.uint64(k)]
                    )
