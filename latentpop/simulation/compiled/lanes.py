"""A numba type for sixteen float32 values that move through the processor together.

Numba's own vectoriser gives up on loops with exponentials and reductions. With this type the
kernels read as scalar code, and LLVM maps each operation to the vector registers of whatever CPU
it finds. Arrays hold such values along their last axis. Comparisons give 1.0 or 0.0 in each lane.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from latentpop.simulation.compiled.compiler import inline

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)

#: A value of the lane type, in annotations.
Lanes = Any


def allocate(*shape: int) -> np.ndarray:
    """Return zeros of shape (*shape, LANES), aligned so that no vector spans two cache lines."""
    count = math.prod(map(int, shape)) * LANES
    buffer = np.zeros(count + LANES, dtype=np.float32)
    skip = -buffer.ctypes.data % (4 * LANES) // 4
    return buffer[skip : skip + count].reshape(*shape, LANES)


class _LaneType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="latentpop.Lanes")


_lanes = _LaneType()


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _repeat(builder: Any, scalar: Any, vector_type: Any) -> Any:
    first = builder.insert_element(vector_type(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(0))


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    return _repeat(builder, context.cast(builder, value, numba_type, types.float32), _FLOATS)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


def _generate(emit: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs = zip(values, signature.args, strict=True)
    return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))


def _lanewise(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    """Make an intrinsic of up to three operands, which repeats plain numbers across the lanes."""

    def define(*operands: Any) -> Any:
        return result(*operands), partial(_generate, emit)

    by_arity = [
        lambda context, a: define(a),
        lambda context, a, b: define(a, b),
        lambda context, a, b, c: define(a, b, c),
    ]
    return intrinsic(by_arity[emit.__code__.co_argcount - 2])


def _overload(symbols: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
        for operands in [(_LaneType, _LaneType), (_LaneType, types.Any), (types.Any, _LaneType)]:
            lower_builtin(symbol, *operands)(partial(_generate, emit))


def _is_less(builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered("<", a, b)


def _is_set(builder: Any, mask: Any) -> Any:
    return builder.fcmp_ordered("!=", mask, _FLOATS(0.0))


def _emit_any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(_is_set(builder, mask), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _emit_total(builder: Any, x: Any) -> Any:
    shift = LANES // 2
    while shift:
        partner = _INTEGERS([lane ^ shift for lane in range(LANES)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, partner))
        shift //= 2
    return builder.extract_element(x, ir.IntType(32)(0))


def _emit_scale(builder: Any, x: Any, power: Any) -> Any:
    """Multiply `x` by 2^n, where the lowest bits of the float `power` hold the whole number n."""
    exponent = builder.shl(builder.bitcast(power, _INTEGERS), _INTEGERS(23))
    return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), exponent), _FLOATS)


def _emit_exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS(23))
    return builder.sitofp(builder.sub(biased, _INTEGERS(127)), _FLOATS)


_FUSE = ("contract",)
_overload([operator.add, operator.iadd], lambda ir_, a, b: ir_.fadd(a, b, flags=_FUSE))
_overload([operator.sub, operator.isub], lambda ir_, a, b: ir_.fsub(a, b, flags=_FUSE))
_overload([operator.mul, operator.imul], lambda ir_, a, b: ir_.fmul(a, b, flags=_FUSE))
_overload([operator.truediv], lambda ir_, a, b: ir_.fdiv(a, b))

full = _lanewise(lambda ir_, x: x)
sqrt = _lanewise(lambda ir_, x: _call(ir_, f"sqrt.v{LANES}f32", x))
nearest = _lanewise(lambda ir_, x: _call(ir_, f"rint.v{LANES}f32", x))
ceiling = _lanewise(lambda ir_, x: _call(ir_, f"ceil.v{LANES}f32", x))
below = _lanewise(lambda ir_, a, b: ir_.select(_is_less(ir_, a, b), _FLOATS(1.0), _FLOATS(0.0)))
minimum = _lanewise(lambda ir_, a, b: ir_.select(_is_less(ir_, a, b), a, b))
maximum = _lanewise(lambda ir_, a, b: ir_.select(_is_less(ir_, b, a), a, b))
where = _lanewise(lambda ir_, mask, a, b: ir_.select(_is_set(ir_, mask), a, b))
any_lane = _lanewise(_emit_any, types.boolean)
total = _lanewise(_emit_total, types.float32)
times_power_of_two = _lanewise(_emit_scale)
binary_exponent = _lanewise(_emit_exponent)


@intrinsic
def pick(typing: Any, x: Any, lanes: Any) -> Any:
    """Return for each lane the value that `x` has in the lane named there, modulo LANES."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = builder.and_(builder.fptosi(values[1], _INTEGERS), _INTEGERS(LANES - 1))
        if "+avx512f" in context.codegen().magic_tuple()[2].split(","):
            return _call(builder, "x86.avx512.permvar.sf.512", values[0], indices)
        picked = values[0]
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.extract_element(values[0], builder.extract_element(indices, lane))
            picked = builder.insert_element(picked, value, lane)
        return picked

    return _lanes(_lanes, _lanes), generate


def _pointer(context: Any, builder: Any, row_type: Any, row: Any) -> Any:
    array = context.make_array(row_type)(context, builder, row)
    return builder.bitcast(array.data, _FLOATS.as_pointer())


def _is_row(row: Any) -> bool:
    return (row.dtype, row.ndim, row.layout) == (types.float32, 1, "C")


@intrinsic
def load(typing: Any, row: Any) -> Any:
    """Read the lanes in `row`, the last axis of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, row, values[0]), align=4, typ=_FLOATS)

    return (_lanes(row), generate) if _is_row(row) else None


@intrinsic
def store(typing: Any, row: Any, value: Any) -> Any:
    """Write lanes, or one number repeated, into `row`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        widened = _widen(context, builder, values[1], value)
        builder.store(widened, _pointer(context, builder, row, values[0]), align=4)
        return context.get_dummy_value()

    return (types.none(row, value), generate) if _is_row(row) else None


@inline
def add(row: np.ndarray, value: Lanes) -> None:
    """Add `value` to the lanes in `row`."""
    store(row, load(row) + value)


@intrinsic
def uniform_from(typing: Any, word: Any) -> Any:
    """Return sixteen numbers in (0, 1), hashed from a well-mixed 64-bit word and the lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, high = (
            _repeat(builder, builder.trunc(half, ir.IntType(32)), _INTEGERS)
            for half in (values[0], builder.lshr(values[0], values[0].type(32)))
        )
        x = builder.add(low, _INTEGERS([lane * 0x9E3779B9 % 2**32 for lane in range(LANES)]))
        for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x85EBCA6B):
            x = builder.mul(builder.xor(x, builder.lshr(x, _INTEGERS(15))), _INTEGERS(multiplier))
            x = builder.xor(x, high)
        odd = builder.or_(builder.lshr(x, _INTEGERS(8)), _INTEGERS(1))
        return builder.fmul(builder.sitofp(odd, _FLOATS), _FLOATS(2.0**-24))

    return _lanes(types.uint64), generate
