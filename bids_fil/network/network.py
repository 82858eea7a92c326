"""A stack of dilated, rectified convolutions with a linear head."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np

from bids_fil.image.grid import Array, Floats
from bids_fil.image.vector import WIDE
from bids_fil.network.layer import convolve, weight_gradient
from bids_fil.network.nodes import STENCIL, Nodes

_TAPS = len(STENCIL)
_NO_BIAS = np.zeros(WIDE, np.float32)
_SLAB = 400_000  # nodes at a time, which bounds the memory
_CHUNK = 1 << 14
_CACHE_LINE = 64  # bytes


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
        first = rng.standard_normal((_TAPS, inputs, WIDE), np.float32) * (2 / (_TAPS * inputs)) ** 0.5
        hidden = rng.standard_normal((len(dilations) - 1, _TAPS, WIDE, WIDE), np.float32) * 0.02
        biases, head = np.zeros((len(dilations), WIDE), np.float32), np.zeros((WIDE, outputs), np.float32)
        return cls(np.array(dilations, np.int16), first, hidden, biases, head)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str, inputs: int, outputs: int) -> Network:
        """Raise KeyError or ValueError if they are not such a network: the kernels check no bounds."""
        dilations = arrays[f"{prefix}.dilations"]
        layers = len(dilations)
        shapes = {
            "first": (_TAPS, inputs, WIDE),
            "hidden": (layers - 1, _TAPS, WIDE, WIDE),
            "biases": (layers, WIDE),
            "head": (WIDE, outputs),
        }
        if dilations.min() < 1 or any(arrays[f"{prefix}.{k}"].shape != shape for k, shape in shapes.items()):
            raise ValueError(f"the layers of its {prefix} do not fit together")
        return cls(dilations, *(arrays[f"{prefix}.{k}"].astype(np.float32) for k in shapes))

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return {f"{prefix}.{name}": array for name, array in vars(self).items()}

    @property
    def weights(self) -> list[Floats]:
        return [self.first, *self.hidden, self.biases, self.head]

    def __call__(self, nodes: Nodes, describe: Callable[[slice], Floats]) -> Floats:
        """Return a row of outputs for each node. ``describe`` gives the features of a range of nodes."""
        out, starts = np.empty((len(nodes), self.head.shape[1]), np.float32), nodes.plane_starts
        planes = len(nodes.counts)
        # The planes are swept in slabs. Each layer's input runs ahead of its output by its dilation.
        leads = np.cumsum([0, *self.dilations[::-1]])[::-1]
        cuts = np.unique([*np.searchsorted(starts, range(_SLAB, len(nodes), _SLAB)), planes])
        fronts = np.array([0 * leads, *(np.minimum(cut + leads, planes) for cut in cuts)])
        backs = np.maximum(fronts[:, 1:] - self.dilations, 0)  # the first planes that each layer still needs
        most = (starts[fronts[1:, 0]] - starts[backs[:-1].min(axis=1)]).max()
        rooms = [_empty((most + 1) * width) for width in (self.first.shape[1], WIDE, WIDE)]
        kept = [np.empty((0, kernel.shape[1]), np.float32) for kernel in (self.first, *self.hidden)]
        with ThreadPoolExecutor(numba.get_num_threads()) as pool:
            for n in range(len(cuts)):
                slab, first = nodes.planes(backs[n].min(), fronts[n + 1, 0]), starts[backs[n].min()]
                begin, end = starts[fronts[n : n + 2]] - first
                active = _rows(len(slab), self.first.shape[1], rooms[0])
                for rows in _chunks(begin[0], end[0]):
                    active[rows] = describe(slice(first + rows.start, first + rows.stop))
                for layer, neighbours in enumerate(self._links(slab, pool.map)):
                    below, active = active, _rows(len(slab), WIDE, rooms[1 + layer % 2])
                    below[begin[layer] - len(kept[layer]) : begin[layer]] = kept[layer]
                    kept[layer] = below[starts[backs[n + 1, layer]] - first : end[layer]].copy()
                    forward = partial(self._forward, layer, below, neighbours, active)
                    list(pool.map(forward, _chunks(begin[layer + 1], end[layer + 1])))
                np.matmul(
                    active[begin[-1] : end[-1]], self.head, out=out[first + begin[-1] : first + end[-1]]
                )
        return out

    def gradients(self, nodes: Nodes, features: Floats, slope: Callable[[Floats], Floats]) -> list[Floats]:
        """Return a loss's gradient by `weights`. ``slope`` takes the outputs to its gradient by them."""
        active, links = [_padded(features)], self._links(nodes)
        for layer, neighbours in enumerate(links):
            active.append(_rows(len(nodes), WIDE))
            self._forward(layer, active[-2], neighbours, active[-1], slice(None))
        top = active.pop()[:-1]
        by_outputs = slope(top @ self.head)
        by_layer = _rows(len(nodes), WIDE)
        np.multiply(by_outputs @ self.head.T, top > 0, out=by_layer[:-1])
        by_kernels, by_biases = [], []
        for layer in reversed(range(len(links))):
            below = active.pop()
            by_kernels.append(np.zeros_like(self.weights[layer]))
            weight_gradient(below, links[layer], by_layer, by_kernels[-1])
            by_biases.append(np.ones(len(by_layer), np.float32) @ by_layer)
            if layer:
                above, by_layer = by_layer, _rows(len(nodes), WIDE)
                backwards = _aligned(self._kernel(layer)[::-1].transpose(0, 2, 1))
                convolve(above, links[layer], backwards, _NO_BIAS, below, by_layer)
        return [*by_kernels[::-1], np.array(by_biases[::-1]), top.T @ by_outputs]

    def _links(self, nodes: Nodes, each: Callable[..., Iterator[Array]] = map) -> list[Array]:
        distinct = set(self.dilations.tolist())
        tables = dict(zip(distinct, each(nodes.neighbours, distinct), strict=True))
        return [tables[dilation] for dilation in self.dilations.tolist()]

    def _kernel(self, layer: int) -> Floats:
        kernel = _aligned(self.weights[layer])
        if layer:
            kernel[_TAPS // 2] += np.eye(WIDE, dtype=np.float32)
        return kernel

    def _forward(self, layer: int, active: Floats, neighbours: Array, out: Floats, rows: slice) -> None:
        convolve(active, neighbours[rows], self._kernel(layer), self.biases[layer], out[rows], out[rows])


def _chunks(start: int, stop: int) -> list[slice]:
    return [slice(at, min(at + _CHUNK, stop)) for at in range(start, stop, _CHUNK)]


def _empty(*shape: int) -> Floats:
    """A vector that straddles two cache lines takes twice as long to load."""
    size = int(np.prod(shape))
    room = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)


def _aligned(values: Floats) -> Floats:
    out = _empty(*values.shape)
    out[:] = values
    return out


def _rows(nodes: int, channels: int, room: Floats | None = None) -> Floats:
    """Return a row for each node, and a row of zeros."""
    size = (nodes + 1) * channels
    out = (_empty(size) if room is None else room[:size]).reshape(-1, channels)
    out[-1] = 0
    return out


def _padded(features: Floats) -> Floats:
    out = _rows(*features.shape)
    out[:-1] = features
    return out
