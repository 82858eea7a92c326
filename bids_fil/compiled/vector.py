"""Several float32 lanes as one value in numba kernels, with the usual arithmetic.

LLVM does not vectorise a short loop over channels, which is the inner loop of every interpolation.
Arrays that kernels read this way have a multiple of four channels, stored last. Offsets are flat, into
C-contiguous float32 or uint8 arrays, and are not checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bids_fil.compiled.decorators import inline

LANES = 4
# Two of the processor's widest registers.
WIDE = 32 if binding.get_host_cpu_features().get("avx512f") else 16
ROW = 32  # the channels of a network's node
_INT = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"float32x{count}")
        self.count = count


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.FloatType(), lanes.count))


def _is_readable(array: Any) -> bool:
    return array.layout == "C" and array.dtype in (types.uint8, types.float32)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(data.type.pointee, count).as_pointer())


def _load(lanes: _Lanes, array: Any, *more: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, array, args[0], args[1], lanes.count), align=1)
        return builder.uitofp(value, context.get_value_type(lanes)) if array.dtype == types.uint8 else value

    return (lanes(array, types.int64, *more), generate) if _is_readable(array) else None


def _pick(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    """Return lanes as they are, and a number in every lane."""
    if isinstance(kind, _Lanes):
        return value
    scalar, one = context.cast(builder, value, kind, types.float32), ir.VectorType(ir.FloatType(), 1)
    return _pick(builder, builder.insert_element(one(ir.Undefined), scalar, _INT(0)), [0] * lanes.count)


def _repeat(lanes: _Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], types.float32, lanes)

    return lanes(types.float32), generate


def _lanes_of(first: Any, second: Any) -> _Lanes | None:
    for lanes, other in (first, second), (second, first):
        if isinstance(lanes, _Lanes) and (other == lanes or isinstance(other, types.Float | types.Integer)):
            return lanes
    return None


def _binary(build: Callable[..., Any], context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pairs = zip(args, signature.args, strict=True)
    return build(builder, *(_spread(context, builder, *pair, signature.return_type) for pair in pairs))


def _define(function: Any, build: Callable[..., Any]) -> None:
    """Let a function of two numbers take lanes for either, or both."""
    type_callable(function)(lambda _: _lanes_of)
    for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(function, *kinds)(lambda *given: _binary(build, *given))


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _prefix in "", "i":
        _define(
            getattr(operator, _prefix + _name),
            partial(getattr(ir.IRBuilder, _instruction), flags=["contract"]),
        )
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


if TYPE_CHECKING:

    def load(array: np.ndarray, offset: int) -> Any: ...
    def load_wide(array: np.ndarray, offset: int) -> Any: ...
    def load_row(array: np.ndarray, offset: int) -> Any: ...
    def load_like(array: np.ndarray, offset: int, lanes: Any) -> Any: ...
    def store(array: np.ndarray, offset: int, value: Any) -> None: ...
    def single(scalar: Any) -> Any: ...
    def repeat(scalar: Any) -> Any: ...
    def repeat_wide(scalar: Any) -> Any: ...
    def where_positive(test: Any, value: Any) -> Any: ...
    def nonzero_lanes(value: Any) -> int: ...
    def lowest_bit(bits: int) -> int: ...
    def sum_lanes(value: Any) -> Any: ...
    def find_among_four(array: np.ndarray, offset: int, value: int) -> Any: ...
    def _split_power(power: Any) -> tuple[Any, Any]: ...

else:

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        return _load(_Lanes(LANES), array)

    @intrinsic
    def load_wide(_: Any, array: Any, offset: Any) -> Any:
        return _load(_Lanes(WIDE), array)

    @intrinsic
    def load_row(_: Any, array: Any, offset: Any) -> Any:
        return _load(_Lanes(ROW), array)

    @intrinsic
    def load_like(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
        """Read as many values as ``lanes`` has, so that one function serves a loop's body and its end."""
        return _load(lanes, array, lanes)

    @intrinsic
    def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
        """For uint8 the lanes are rounded, and must lie between 0 and 255."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address, lanes = _address(context, builder, array, *args[:2], value.count), args[2]
            if array.dtype == types.uint8:
                whole = builder.fptosi(builder.fadd(lanes, lanes.type(0.5)), ir.VectorType(_INT, value.count))
                lanes = builder.trunc(whole, ir.VectorType(ir.IntType(8), value.count))
            builder.store(lanes, address, align=1)

        return (types.void(array, types.int64, value), generate) if _is_readable(array) else None

    @intrinsic
    def single(_: Any, scalar: Any) -> Any:
        return _repeat(_Lanes(1))

    @intrinsic
    def repeat(_: Any, scalar: Any) -> Any:
        return _repeat(_Lanes(LANES))

    @intrinsic
    def repeat_wide(_: Any, scalar: Any) -> Any:
        return _repeat(_Lanes(WIDE))

    @intrinsic
    def where_positive(_: Any, test: Any, value: Any) -> Any:
        """Keep the lanes of ``value`` in which ``test`` is above zero, and zero the others."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            zero = ir.Constant(args[0].type, None)
            return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], zero)

        return test(test, test), generate

    @intrinsic
    def nonzero_lanes(_: Any, value: Any) -> Any:
        """Return a bit for each lane, which is set unless the lane is zero."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            differs = builder.fcmp_unordered("!=", args[0], ir.Constant(args[0].type, None))
            return builder.zext(builder.bitcast(differs, ir.IntType(value.count)), ir.IntType(64))

        return types.int64(value), generate

    @intrinsic
    def lowest_bit(_: Any, bits: Any) -> Any:
        """Return the place of the lowest bit that is set. There has to be one."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.cttz(args[0], ir.IntType(1)(1))

        return types.int64(types.int64), generate

    @intrinsic
    def sum_lanes(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            total, count = args[0], value.count
            while count := count // 2:
                halves = (_pick(builder, total, list(range(start, start + count))) for start in (0, count))
                total = builder.fadd(*halves)
            return builder.extract_element(total, _INT(0))

        return types.float32(value), generate

    @intrinsic
    def find_among_four(_: Any, array: Any, offset: Any, value: Any) -> Any:
        """Return the place of a value among four of a uint16 array, or 4. A search would mispredict."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            four = builder.load(_address(context, builder, array, args[0], args[1], 4), align=1)
            wanted = _pick(builder, builder.insert_element(four, args[2], _INT(0)), [0] * 4)
            found = builder.bitcast(builder.icmp_unsigned("==", four, wanted), ir.IntType(4))
            return builder.zext(builder.cttz(found, ir.IntType(1)(0)), ir.IntType(64))

        usable = array.layout == "C" and array.dtype == types.uint16
        return (types.int64(array, types.int64, types.uint16), generate) if usable else None

    @intrinsic
    def _split_power(_: Any, power: Any) -> Any:
        """Return 2 to the whole part of a power from -126 to 0, and the rest, from -1 to 0."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            integers = ir.VectorType(_INT, power.count)
            whole = builder.fptosi(args[0], integers)
            bits = builder.shl(builder.add(whole, integers(127)), integers(23))
            parts = (
                builder.bitcast(bits, args[0].type),
                builder.fsub(args[0], builder.sitofp(whole, args[0].type)),
            )
            return context.make_tuple(builder, signature.return_type, parts)

        return types.UniTuple(power, 2)(power), generate


@inline
def lerp(first: Any, second: Any, share: float) -> Any:
    """Go ``share`` of the way from ``first`` to ``second``."""
    return first + (second - first) * share


@inline
def fast_exp(x: Any) -> Any:
    """Return exp(x) of lanes that are not above 0, to a relative 1e-5. Never below exp(-60)."""
    whole, rest = _split_power(max(x, -60.0) * 1.4426950409)
    return whole * (
        0.9999973 + rest * (0.6930301 + rest * (0.2393410 + rest * (0.0530741 + rest * 0.0067671)))
    )
