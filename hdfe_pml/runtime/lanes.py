"""Four doubles handled as one value inside kernels.

A pass over the rows is bound by looking up levels, not by arithmetic, so carrying four columns
costs little more than carrying one. LLVM does not vectorise such look-ups by itself; these
intrinsics do it explicitly, on any processor.

A matrix with K columns is stored "packed", with shape (K / 4, rows, 4). `load` and `store` take
one pack, and do not check bounds.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function, voidptr_t
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from hdfe_pml.arrays import Floats

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def pack_count(columns: int) -> int:
    """How many packs hold this many columns."""
    return -(-columns // WIDTH)


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line. Otherwise half of a pack's rows may straddle two."""
    size = math.prod(shape)
    spare = np.zeros(size + 7)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + size].reshape(shape)


def aligned_copy(values: Floats) -> Floats:
    """A copy that starts on a cache line."""
    copy = aligned(*values.shape)
    copy[...] = values
    return copy


def packed(matrix: Floats) -> Floats:
    """A (rows, columns) matrix in packed form, padded with zeros."""
    rows, columns = matrix.shape
    packs = pack_count(columns)
    padded = np.zeros((rows, packs * WIDTH))
    padded[:, :columns] = matrix
    return np.ascontiguousarray(padded.reshape(rows, packs, WIDTH).transpose(1, 0, 2))


def unpacked(packs: Floats) -> Floats:
    """The (rows, columns) matrix that packs hold, padding included. It may be a view."""
    return packs.transpose(1, 0, 2).reshape(packs.shape[1], WIDTH * len(packs))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="hdfe_pml.Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(array.data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    index = ir.IntType(32)
    vector = builder.insert_element(_VECTOR(ir.Undefined), value, index(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(index, WIDTH)([0] * WIDTH))


def _is_pack(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(typing: Any, pack: Any, row: Any) -> Any:
    """The four values in a row of a pack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(pack, row), generate) if _is_pack(pack) else None


@intrinsic
def load_some(typing: Any, values: Any, first: Any, count: Any) -> Any:
    """Up to four values from a position in a contiguous array, and zeros in the other lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())
        limit = builder.sitofp(arguments[2], ir.DoubleType())
        mask = builder.fcmp_ordered(
            "<", _VECTOR([*map(float, range(WIDTH))]), _broadcast(builder, limit)
        )
        operands = [address, ir.IntType(32)(8), mask, _VECTOR([0.0] * WIDTH)]
        kind = ir.FunctionType(_VECTOR, [operand.type for operand in operands])
        name = f"llvm.masked.load.v{WIDTH}f64.p0"
        return builder.call(get_or_insert_function(builder.module, kind, name), operands)

    return (_lanes(values, types.intp, types.intp), generate) if _is_pack(values) else None


@intrinsic
def only_in(typing: Any, lane: Any) -> Any:
    """One in a lane, if there is such a lane, and zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = _broadcast(builder, builder.sitofp(arguments[0], ir.DoubleType()))
        is_it = builder.fcmp_ordered("==", _VECTOR([*map(float, range(WIDTH))]), wanted)
        return builder.uitofp(is_it, _VECTOR)

    return _lanes(types.intp), generate


@intrinsic
def store(typing: Any, pack: Any, row: Any, value: Any) -> Any:
    """Overwrite a row of a pack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(pack, row, _lanes), generate) if _is_pack(pack) else None


@intrinsic
def add_to(typing: Any, pack: Any, row: Any, value: Any) -> Any:
    """Add to a row of a pack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        updated = builder.fadd(builder.load(address, align=8), arguments[2], flags=["contract"])
        builder.store(updated, address, align=8)
        return context.get_dummy_value()

    return (types.none(pack, row, _lanes), generate) if _is_pack(pack) else None


@intrinsic
def prefetch(typing: Any, values: Any, position: Any) -> Any:
    """Start to bring a position into the cache. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), voidptr_t)
        operands = [address, *map(ir.IntType(32), (0, 3, 1))]  # to read, to keep, as data
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), operands)
        return context.get_dummy_value()

    return types.none(values, types.intp), generate


@intrinsic
def zero(typing: Any) -> Any:
    """Zero in every lane."""
    return _lanes(), lambda *_: _VECTOR([0.0] * WIDTH)


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum of the four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (
            builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(WIDTH)
        )
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_lanes), generate


def _define(operation: Any, instruction: str) -> None:
    """Let an operator take two lanes values, or one and a float on its right."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda a, b: _lanes if a == _lanes and b in (_lanes, types.float64) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.float64)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_broadcast(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def shift_into_exponent(typing: Any, value: Any) -> Any:
    """The double whose exponent field is the lowest 12 bits of `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), ir.DoubleType())

    return types.float64(types.float64), generate
