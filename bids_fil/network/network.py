"""A stack of dilated, rectified convolutions with a linear head."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numba
import numpy as np

from bids_fil.compiled.decorators import thread_pool
from bids_fil.image.grid import Array, Floats
from bids_fil.network.layer import CHANNELS, Activations, aligned_empty, convolve, weight_gradient
from bids_fil.network.nodes import STENCIL, Nodes

_TAPS = len(STENCIL)
_NO_BIAS = np.zeros(CHANNELS, np.float32)
_SLAB = 32_000  # nodes at a time for each thread
_MOST_SLABS = 5  # which bounds the memory, however many threads there are
_CHUNK = 1 << 13


@dataclass(frozen=True, eq=False)
class Network:
    dilations: Array  # of each layer, in voxels
    first: Floats  # (7, inputs, 32)
    hidden: Floats  # (layers - 1, 7, 32, 32), added to the identity
    biases: Floats  # (layers, 32)
    head: Floats  # (32, outputs)

    @classmethod
    def start(cls, inputs: int, dilations: Sequence[int], outputs: int, rng: np.random.Generator) -> Network:
        """Return a random network whose outputs are zero."""
        first = rng.standard_normal((_TAPS, inputs, CHANNELS), np.float32) * (2 / (_TAPS * inputs)) ** 0.5
        hidden = rng.standard_normal((len(dilations) - 1, _TAPS, CHANNELS, CHANNELS), np.float32) * 0.02
        biases, head = (
            np.zeros((len(dilations), CHANNELS), np.float32),
            np.zeros((CHANNELS, outputs), np.float32),
        )
        return cls(np.array(dilations, np.int16), first, hidden, biases, head)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str, inputs: int, outputs: int) -> Network:
        """Raise KeyError or ValueError if they are not such a network: the kernels check no bounds."""
        dilations = arrays[f"{prefix}.dilations"]
        layers = len(dilations)
        shapes = {
            "first": (_TAPS, inputs, CHANNELS),
            "hidden": (layers - 1, _TAPS, CHANNELS, CHANNELS),
            "biases": (layers, CHANNELS),
            "head": (CHANNELS, outputs),
        }
        if dilations.min() < 1 or any(arrays[f"{prefix}.{k}"].shape != shape for k, shape in shapes.items()):
            raise ValueError(f"the layers of its {prefix} do not fit together")
        return cls(dilations, *(arrays[f"{prefix}.{k}"].astype(np.float32) for k in shapes))

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        """The keys are part of the models' format, and their order of the template's fingerprint."""
        return {
            f"{prefix}.dilations": self.dilations,
            f"{prefix}.first": self.first,
            f"{prefix}.hidden": self.hidden,
            f"{prefix}.biases": self.biases,
            f"{prefix}.head": self.head,
        }

    @property
    def weights(self) -> list[Floats]:
        return [self.first, *self.hidden, self.biases, self.head]

    def __call__(self, nodes: Nodes, describe: Callable[[slice], Floats]) -> Floats:
        """Return a row of outputs for each node. ``describe`` gives the features of a range of nodes."""
        out, starts = np.empty((len(nodes), self.head.shape[1]), np.float32), nodes.plane_starts
        planes, layers = len(nodes.counts), len(self.dilations)
        # The planes are swept in slabs. Each layer's input runs ahead of its output by its dilation,
        # in a ring that holds only the planes that are still needed.
        leads = np.cumsum([0, *self.dilations[::-1]])[::-1]
        at_a_time = _SLAB * min(numba.get_num_threads(), _MOST_SLABS)
        firsts = np.searchsorted(starts, range(0, len(nodes), at_a_time))
        cuts = np.unique([*range(-leads[0], 0, 2), *firsts, planes])
        fronts = (cuts[:, None] + leads).clip(0, planes)
        ends, needed = starts[fronts], starts[np.maximum(fronts[:, 1:] - self.dilations, 0)]
        capacities = np.maximum((ends[1:, :-1] - needed[:-1]).max(axis=0), 1)
        kernels = [self._kernel(layer) for layer in range(layers)]
        rings = [Activations.room_for(n, k.shape[1]) for n, k in zip(capacities, kernels, strict=True)]

        def chunks(slab: int, layer: int) -> list[slice]:
            return _chunks(ends[slab, layer], ends[slab + 1, layer], [*capacities, len(nodes) + 1][layer])

        def features(slab: int) -> list[tuple[slice, Floats]]:
            return [(rows, describe(rows)) for rows in chunks(slab, 0)] if slab + 1 < len(ends) else []

        def forward(layer: int, rows: slice) -> None:
            top = layer == layers - 1
            active = Activations.room_for(rows.stop - rows.start) if top else _within(rings[layer + 1], rows)
            neighbours = nodes.neighbours(int(self.dilations[layer]), rows, capacities[layer])
            convolve(rings[layer], neighbours, kernels[layer], self.biases[layer], active.values, active)
            if top:
                np.matmul(active.values[:-1], self.head, out=out[rows])

        with thread_pool() as pool:
            ahead = pool.submit(features, 0)
            for slab in range(len(ends) - 1):
                for rows, described in ahead.result():
                    _within(rings[0], rows).write(described)
                ahead = pool.submit(features, slab + 1)
                for layer in range(layers):
                    list(pool.map(partial(forward, layer), chunks(slab, layer + 1)))
        return out

    def gradients(
        self, nodes: Nodes, features: Floats, loss_gradient: Callable[[Floats], Floats]
    ) -> list[Floats]:
        """Return the gradient by `weights`. ``loss_gradient`` takes the outputs to the gradient by them."""
        if not len(nodes):
            return [np.zeros_like(part) for part in self.weights]
        dilations = self.dilations.tolist()
        tables = {d: nodes.neighbours(d, slice(0, len(nodes)), len(nodes)) for d in set(dilations)}
        active, links = [Activations.of(features)], [tables[dilation] for dilation in dilations]
        for layer, neighbours in enumerate(links):
            above = Activations.room_for(len(nodes))
            convolve(active[-1], neighbours, self._kernel(layer), self.biases[layer], above.values, above)
            active.append(above)
        top = active.pop().values[:-1]
        by_outputs = loss_gradient(top @ self.head)
        by_layer = Activations.of((by_outputs @ self.head.T) * (top > 0))
        by_kernels, by_biases = [], []
        for layer in reversed(range(len(links))):
            below = active.pop()
            by_kernels.append(_aligned(np.zeros_like(self.weights[layer])))
            weight_gradient(below, links[layer], by_layer.values, by_kernels[-1])
            by_biases.append(np.ones(len(nodes) + 1, np.float32) @ by_layer.values)
            if layer:
                above, by_layer = by_layer, Activations.room_for(len(nodes))
                backwards = _aligned(self._kernel(layer)[::-1].transpose(0, 2, 1))
                convolve(above, links[layer], backwards, _NO_BIAS, below.values, by_layer)
        return [*by_kernels[::-1], np.array(by_biases[::-1]), top.T @ by_outputs]

    def _kernel(self, layer: int) -> Floats:
        kernel = _aligned(self.weights[layer])
        if layer:
            kernel[_TAPS // 2] += np.eye(CHANNELS, dtype=np.float32)
        return kernel


def _chunks(start: int, stop: int, capacity: int) -> list[slice]:
    """Cut a range into pieces, none of which passes the end of a ring."""
    cuts = sorted({*range(start, stop, _CHUNK), *range(start + -start % capacity, stop, capacity), stop})
    return [slice(low, high) for low, high in pairwise(cuts)]


def _within(ring: Activations, rows: slice) -> Activations:
    return ring.rows(rows.start % (len(ring.values) - 1), rows.stop - rows.start)


def _aligned(values: Floats) -> Floats:
    out = aligned_empty(*values.shape)
    out[:] = values
    return out
