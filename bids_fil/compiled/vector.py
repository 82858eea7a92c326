"""Several float32 lanes as one value in numba kernels.

LLVM does not vectorise a short loop over channels, which is the inner loop of every interpolation.
Arrays that kernels read this way have a multiple of four channels, stored last.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, register_model

from bids_fil.compiled.decorators import inline

LANES = 4
# Two of the processor's widest registers. Results are the same for either, only the speed differs.
WIDE = 32 if binding.get_host_cpu_features().get("avx512f") else 16


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"float32x{count}")
        self.count = count


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.FloatType(), lanes.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(data.type.pointee, count).as_pointer())


def _load(array: Any, lanes: _Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, array, args[0], args[1], lanes.count), align=1)
        return builder.uitofp(value, context.get_value_type(lanes)) if array.dtype == types.uint8 else value

    if array.layout == "C" and array.dtype in (types.uint8, types.float32):
        return lanes(array, types.int64), generate
    return None


def _repeat(lanes: _Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
        first = ir.Constant(ir.VectorType(ir.IntType(32), lanes.count), None)
        return builder.shuffle_vector(builder.insert_element(empty, args[0], ir.IntType(32)(0)), empty, first)

    return lanes(types.float32), generate


if TYPE_CHECKING:

    def load(array: np.ndarray, offset: int) -> Any: ...
    def load_wide(array: np.ndarray, offset: int) -> Any: ...
    def store(array: np.ndarray, offset: int, value: Any) -> None: ...
    def repeat(scalar: Any) -> Any: ...
    def repeat_wide(scalar: Any) -> Any: ...
    def minus(first: Any, second: Any) -> Any: ...
    def add_product(total: Any, first: Any, second: Any) -> Any: ...
    def where_positive(test: Any, value: Any) -> Any: ...
    def sum_lanes(value: Any) -> Any: ...

else:

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """Read four values of a C-contiguous float32 or uint8 array, at an unchecked flat offset."""
        return _load(array, _Lanes(LANES))

    @intrinsic
    def load_wide(_: Any, array: Any, offset: Any) -> Any:
        return _load(array, _Lanes(WIDE))

    @intrinsic
    def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
        """Write to a C-contiguous float32 array, at an unchecked flat offset."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.store(args[2], _address(context, builder, array, *args[:2], value.count), align=1)

        if array.layout == "C" and array.dtype == types.float32:
            return types.void(array, types.int64, value), generate
        return None

    @intrinsic
    def repeat(_: Any, scalar: Any) -> Any:
        return _repeat(_Lanes(LANES))

    @intrinsic
    def repeat_wide(_: Any, scalar: Any) -> Any:
        return _repeat(_Lanes(WIDE))

    @intrinsic
    def minus(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.fsub(*args)

        return first(first, first), generate

    @intrinsic
    def add_product(_: Any, total: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.fadd(args[0], builder.fmul(*args[1:], flags=["contract"]), flags=["contract"])

        return total(total, total, total), generate

    @intrinsic
    def where_positive(_: Any, test: Any, value: Any) -> Any:
        """Keep the lanes of ``value`` in which ``test`` is above zero, and zero the others."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            zero = ir.Constant(args[0].type, None)
            return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], zero)

        return test(test, test), generate

    @intrinsic
    def sum_lanes(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(lane)) for lane in range(LANES))
            return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

        return types.float32(_Lanes(LANES)), generate


@inline
def lerp(first: Any, second: Any, share: float) -> Any:
    """Go ``share`` of the way from ``first`` to ``second``."""
    return add_product(first, minus(second, first), repeat(share))


@intrinsic
def _float_from_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.FloatType())

    return types.float32(types.int32), generate


@inline
def fast_exp(x: float) -> float:
    """Return exp(x) for x <= 0 to a relative 1e-5, in a form that vectorises. Never below exp(-60)."""
    power = max(np.float32(x), np.float32(-60)) * np.float32(1.4426950409)
    whole = np.floor(power)
    rest = power - whole
    series = np.float32(0.2414427) + rest * (np.float32(0.0520114) + rest * np.float32(0.0135342))
    series = np.float32(1.0000026) + rest * (np.float32(0.6930038) + rest * series)
    return series * _float_from_bits(np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)))
