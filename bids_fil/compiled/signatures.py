"""A kernel with the types of its arguments, as JSON, so that it can be compiled before it is called."""

from __future__ import annotations

from importlib import import_module
from typing import Any, NamedTuple

from numba import types


class Specialisation(NamedTuple):
    name: str  # with its module
    arguments: list[Any]  # as `describe` gives them

    @classmethod
    def of(cls, function: Any, arguments: tuple[Any, ...]) -> Specialisation:
        return cls(_name(function), list(map(describe, arguments)))

    @property
    def dispatcher(self) -> Any:
        found = _named(self.name)
        return getattr(found, "dispatcher", found)

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(map(parse, self.arguments))

    def is_stored(self) -> bool:
        return bool(self.dispatcher._cache.holds(self.signature, self.dispatcher.targetctx))

    def load(self) -> None:
        """Read it from the cache, or compile and store it."""
        self.dispatcher.compile(self.signature)


def describe(kind: Any) -> Any:
    """Return a numba type as text, a list for a tuple, or that list by the class of a named tuple.

    >>> describe(types.Tuple([types.int64, types.float32[:, ::1]]))
    ['int64', 'float32 2 C']
    """
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    if isinstance(kind, types.BaseTuple):
        parts = list(map(describe, kind))
        return {_name(kind.instance_class): parts} if isinstance(kind, types.BaseNamedTuple) else parts
    return str(kind)


def parse(described: Any) -> Any:
    if isinstance(described, dict):
        ((name, parts),) = described.items()
        return types.BaseTuple.from_types(list(map(parse, parts)), _named(name))
    if isinstance(described, list):
        return types.BaseTuple.from_types(list(map(parse, described)))
    dtype, *array = described.split()
    scalar = types.boolean if dtype == "bool" else getattr(types, dtype)
    return types.Array(scalar, int(array[0]), array[1], readonly="readonly" in array) if array else scalar


def _name(member: Any) -> str:
    return f"{member.__module__}.{member.__name__}"


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(import_module(module), member)
