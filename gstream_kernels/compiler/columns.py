"""SIMD down the columns of an ordinary matrix of doubles: eight neighbouring columns, one to a lane.

So a sum down a column runs in the order of its rows, whatever the processor. Arrays are C-contiguous, and one
of a single dimension counts as row 0. Lanes beyond the last column read as zero, and are not written.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gstream_kernels.compiler.simd import Lanes, Typed, call_llvm

COLUMNS = 8

_DOUBLES = Lanes(types.float64)
_VECTOR = ir.VectorType(ir.DoubleType(), COLUMNS)
_ALIGNMENT = ir.IntType(32)(8)
_typed: Callable[[Callable[..., Typed | None]], Callable[..., Any]] = intrinsic


def _place(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The address of the first lane, and which lanes lie in the row."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    width = builder.extract_value(array.shape, kind.ndim - 1)
    address = builder.gep(array.data, [builder.add(builder.mul(args[1], width), args[2])])
    numbers = ir.VectorType(width.type, COLUMNS)
    left = builder.insert_element(numbers(ir.Undefined), builder.sub(width, args[2]), ir.IntType(32)(0))
    left = builder.shuffle_vector(left, left, ir.VectorType(ir.IntType(32), COLUMNS)(None))
    inside = builder.icmp_signed("<", numbers(list(range(COLUMNS))), left)
    return builder.bitcast(address, _VECTOR.as_pointer()), inside


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C" and array.ndim <= 2)


@_typed
def read(_: Any, array: Any, row: Any, column: Any) -> Typed | None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, inside = _place(context, builder, signature, args)
        return call_llvm(
            builder, "masked.load.v8f64.p0", _VECTOR, [address, _ALIGNMENT, inside, _VECTOR(None)]
        )

    return (_DOUBLES(array, types.intp, types.intp), emit) if _is_plain(array) else None


@_typed
def write(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Typed | None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, inside = _place(context, builder, signature, args)
        call_llvm(builder, "masked.store.v8f64.p0", ir.VoidType(), [args[3], address, _ALIGNMENT, inside])
        return context.get_dummy_value()

    return (types.none(array, types.intp, types.intp, _DOUBLES), emit) if _is_plain(array) else None
