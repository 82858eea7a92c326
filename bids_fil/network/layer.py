"""One layer: a weighted sum over each node's neighbours, and its gradients.

Activations have a row for each node, and a last row of zeros that stands for a missing neighbour.
Both kernels keep four rows of 32 sums in registers, so that each weight that is loaded serves four times.
"""

import numpy as np

from bids_fil.image.grid import Array, Floats
from bids_fil.image.kernel import Number, inline, serial
from bids_fil.image.vector import WIDE, add_product, load_wide, repeat_wide, store, where_positive

_CACHED = 96  # nodes whose rows stay in the first-level cache


@inline
def _at(flat: Floats, index: Number) -> Number:
    return repeat_wide(flat[np.uint64(index)])


@serial
def convolve(
    inputs: Floats, neighbours: Array, weights: Floats, bias: Floats, gate: Floats, out: Floats
) -> None:
    """Write ``bias + sum(inputs[neighbours[:, tap]] @ weights[tap])`` where ``gate`` is positive, else 0.

    With ``out`` as its own gate that is a rectifier.
    """
    taps, channels, _ = weights.shape
    flat, last = inputs.reshape(-1), len(neighbours) - 1
    for first in range(0, last + 1, 4):
        rows = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a = b = c = d = load_wide(bias, 0)
        for tap in range(taps):
            p, q = neighbours[rows[0], tap] * channels, neighbours[rows[1], tap] * channels
            r, s = neighbours[rows[2], tap] * channels, neighbours[rows[3], tap] * channels
            for k in range(channels):
                weight = load_wide(weights, (tap * channels + k) * WIDE)
                a, b = add_product(a, _at(flat, p + k), weight), add_product(b, _at(flat, q + k), weight)
                c, d = add_product(c, _at(flat, r + k), weight), add_product(d, _at(flat, s + k), weight)
        for row, total in (rows[0], a), (rows[1], b), (rows[2], c), (rows[3], d):
            store(out, row * WIDE, total)
            store(out, row * WIDE, where_positive(load_wide(gate, row * WIDE), total))


@serial
def weight_gradient(inputs: Floats, neighbours: Array, by_output: Floats, out: Floats) -> None:
    """Add ``inputs[neighbours[:, tap]].T @ by_output`` to ``out[tap]``. Channels are a multiple of four."""
    taps, channels, _ = out.shape
    flat = inputs.reshape(-1)
    for first in range(0, len(neighbours), _CACHED):
        for tap in range(taps):
            for k in range(0, channels, 4):
                to = (tap * channels + k) * WIDE
                a, b = load_wide(out, to), load_wide(out, to + WIDE)
                c, d = load_wide(out, to + 2 * WIDE), load_wide(out, to + 3 * WIDE)
                for n in range(first, min(first + _CACHED, len(neighbours))):
                    p, slope = neighbours[np.uint64(n), tap] * channels + k, load_wide(by_output, n * WIDE)
                    a, b = add_product(a, _at(flat, p), slope), add_product(b, _at(flat, p + 1), slope)
                    c, d = add_product(c, _at(flat, p + 2), slope), add_product(d, _at(flat, p + 3), slope)
                for row, total in enumerate((a, b, c, d)):
                    store(out, to + row * WIDE, total)
