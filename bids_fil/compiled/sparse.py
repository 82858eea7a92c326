"""Build lists of values that are not zero, and of their places, without a branch for each value.

Both functions write a whole vector, so the lists need room beyond their ends.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bids_fil.compiled.decorators import inline
from bids_fil.compiled.lanes import INT, address_of, pick

PACKED = 8  # values that `append_nonzero` takes
COPIED = 16  # and that `copy_run` does
# For each byte, the places of its set bits come first.
_PLACES = np.argsort(
    1 - np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little"), 1, "stable"
)
_PLACES = _PLACES.astype(np.uint8)


def _plus(builder: Any, vector: Any, number: Any) -> Any:
    first = builder.insert_element(vector, builder.trunc(number, vector.type.element), INT(0))
    return builder.add(vector, pick(builder, first, [0] * vector.type.count))


def _are_lists(values: Any, places: Any) -> bool:
    return (values.dtype, places.dtype, values.layout, places.layout) == (
        types.float32,
        types.uint8,
        "C",
        "C",
    )


if TYPE_CHECKING:

    def copy_run(
        values: np.ndarray,
        places: np.ndarray,
        start: Any,
        to_values: np.ndarray,
        to_places: np.ndarray,
        to: Any,
        shift: int,
    ) -> None: ...
    def _append(
        table: np.ndarray, lanes: Any, values: np.ndarray, places: np.ndarray, end: int, shift: int
    ) -> int: ...

else:

    @intrinsic
    def copy_run(
        _: Any, values: Any, places: Any, start: Any, to_values: Any, to_places: Any, to: Any, shift: Any
    ) -> Any:
        """Copy `COPIED` values and their places to other lists, and add ``shift`` to the places."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def address(array: int, offset: int) -> Any:
                return address_of(context, builder, signature.args[array], args[array], args[offset], COPIED)

            builder.store(builder.load(address(0, 2), align=1), address(3, 5), align=1)
            builder.store(
                _plus(builder, builder.load(address(1, 2), align=1), args[6]), address(4, 5), align=1
            )

        signature = types.void(values, places, types.int64, to_values, to_places, types.int64, types.int64)
        return (
            (signature, generate) if _are_lists(values, places) and _are_lists(to_values, to_places) else None
        )

    @intrinsic
    def _append(_: Any, table: Any, lanes: Any, values: Any, places: Any, end: Any, shift: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def address(array: int, offset: Any) -> Any:
                return address_of(context, builder, signature.args[array], args[array], offset, PACKED)

            given, at = args[1], args[4]
            differs = builder.fcmp_unordered("!=", given, given.type(None))
            bits = builder.zext(builder.bitcast(differs, ir.IntType(PACKED)), at.type)
            order = builder.load(address(0, builder.mul(bits, at.type(PACKED))), align=1)
            wide, packed = builder.zext(order, ir.VectorType(INT, PACKED)), given
            for n in map(INT, range(PACKED)):  # LLVM makes one permutation of this
                chosen = builder.extract_element(given, builder.extract_element(wide, n))
                packed = builder.insert_element(packed, chosen, n)
            builder.store(packed, address(2, at), align=1)
            builder.store(_plus(builder, order, args[5]), address(3, at), align=1)
            return builder.add(at, builder.ctpop(bits))

        signature = types.int64(table, lanes, values, places, types.int64, types.int64)
        return (signature, generate) if _are_lists(values, places) and lanes.count == PACKED else None


@inline
def append_nonzero(lanes: Any, values: np.ndarray, places: np.ndarray, end: int, shift: int) -> int:
    """Append the lanes that are not zero, and their places plus ``shift``. Return the lists' new end."""
    return _append(_PLACES, lanes, values, places, end, shift)
