"""One layer: a weighted sum over each node's neighbours, and its gradients.

Activations have a row for each node, and a last row of zeros that stands for a missing neighbour.
Both kernels keep several rows of sums in registers, so that each vector that is loaded serves every row.
"""

import numpy as np

from bids_fil.compiled.decorators import Number, inline, serial
from bids_fil.compiled.vector import WIDE, load_wide, repeat_wide, store, where_positive
from bids_fil.image.grid import Array, Floats

CHANNELS = 32  # of every layer's output
_CACHED = 96  # nodes whose rows stay in the first-level cache


@inline
def _at(flat: Floats, index: Number) -> Number:
    return repeat_wide(flat[np.uint64(index)])


@inline
def _starts(neighbours: Array, row: int, tap: int, channels: int) -> tuple[Number, Number, Number]:
    """Return where the inputs of three rows begin. Past the end, the last row repeats."""
    last = len(neighbours) - 1
    return (
        neighbours[np.uint64(min(row, last)), tap] * channels,
        neighbours[np.uint64(min(row + 1, last)), tap] * channels,
        neighbours[np.uint64(min(row + 2, last)), tap] * channels,
    )


@serial
def convolve(
    inputs: Floats, neighbours: Array, weights: Floats, bias: Floats, gate: Floats, out: Floats
) -> None:
    """Write ``bias + sum(inputs[neighbours[:, tap]] @ weights[tap])`` where ``gate`` is positive, else 0.

    With ``out`` as its own gate that is a rectifier.
    """
    taps, channels, _ = weights.shape
    flat, last = inputs.reshape(-1), len(neighbours) - 1
    for first in range(0, last + 1, 6):
        for part in range(0, CHANNELS, WIDE):
            a = b = c = d = e = f = load_wide(bias, part)
            for tap in range(taps):
                p, q, r = _starts(neighbours, first, tap, channels)
                s, t, u = _starts(neighbours, first + 3, tap, channels)
                for k in range(channels):
                    weight = load_wide(weights, (tap * channels + k) * CHANNELS + part)
                    a, b = a + _at(flat, p + k) * weight, b + _at(flat, q + k) * weight
                    c, d = c + _at(flat, r + k) * weight, d + _at(flat, s + k) * weight
                    e, f = e + _at(flat, t + k) * weight, f + _at(flat, u + k) * weight
            for row, total in enumerate((a, b, c, d, e, f)):
                to = min(first + row, last) * CHANNELS + part
                store(out, to, total)
                store(out, to, where_positive(load_wide(gate, to), total))


@serial
def weight_gradient(inputs: Floats, neighbours: Array, by_output: Floats, out: Floats) -> None:
    """Add ``inputs[neighbours[:, tap]].T @ by_output`` to ``out[tap]``. Channels are a multiple of four."""
    taps, channels, _ = out.shape
    flat = inputs.reshape(-1)
    for first in range(0, len(neighbours), _CACHED):
        for tap in range(taps):
            for k in range(0, channels, 4):
                for part in range(0, CHANNELS, WIDE):
                    to = (tap * channels + k) * CHANNELS + part
                    a, b = load_wide(out, to), load_wide(out, to + CHANNELS)
                    c, d = load_wide(out, to + 2 * CHANNELS), load_wide(out, to + 3 * CHANNELS)
                    for n in range(first, min(first + _CACHED, len(neighbours))):
                        p = neighbours[np.uint64(n), tap] * channels + k
                        by = load_wide(by_output, n * CHANNELS + part)
                        a, b = a + _at(flat, p) * by, b + _at(flat, p + 1) * by
                        c, d = c + _at(flat, p + 2) * by, d + _at(flat, p + 3) * by
                    for row, total in enumerate((a, b, c, d)):
                        store(out, to + row * CHANNELS, total)
