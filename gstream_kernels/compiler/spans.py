"""Read and write an array sixteen neighbours at a time, up to an end that need not be round.

    for j in range(0, width, LANES):
        at = span(j, width)
        sums[row, at] += values[at]

A span is the last index of a C-contiguous array. Lanes outside it are read as zero, and are not written.
What is written is converted to the array's type. Indices are not checked, and negative ones do not wrap.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from gstream_kernels.compiler.simd import (
    LANES,
    Lanes,
    Typed,
    as_lanes,
    call_llvm,
    has_avx512,
    mask_type,
    suffix_of,
    typed,
)

_INT = ir.IntType(32)


class _Span(types.Type):  # type: ignore[misc]
    pass


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Span) -> None:
        start, mask = (manager.lookup(each).get_value_type() for each in (types.intp, mask_type()))
        super().__init__(manager, kind, ir.LiteralStructType([start, mask]))


register_model(_Span)(_Model)
_SPAN = _Span("Span")


@typed
def span(_: Any, start: Any, limit: Any) -> Typed:
    """Sixteen places from `start` on: those before a stop, or those that a mask chooses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = args[1]
        if not isinstance(limit, Lanes):
            count = as_lanes(context, builder, builder.sub(args[1], args[0]), types.intp, Lanes(types.int32))
            mask = builder.icmp_signed("<", count.type(list(range(LANES))), count)
        return cgutils.pack_struct(builder, [args[0], mask])

    return _SPAN(types.intp, limit if isinstance(limit, Lanes) else types.intp), emit


@typed
def whole(_: Any, start: Any) -> Typed:
    """All sixteen places from `start` on."""
    every = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
    return _SPAN(types.intp), lambda context, builder, _, args: cgutils.pack_struct(builder, [args[0], every])


@typed
def inside(_: Any, at: Any) -> Typed:
    """A span's mask."""
    return mask_type()(at), lambda context, builder, signature, args: builder.extract_value(args[0], 1)


@typed
def prefetch(_: Any, array: Any, offset: Any) -> Typed:
    """Ask for sixteen elements, from an offset counted as if the array were flat. They need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        for part in range(0, LANES, Lanes(array.dtype).count):
            element = builder.gep(data, [builder.add(args[1], args[1].type(part))])
            address = builder.bitcast(element, cgutils.voidptr_t)
            call_llvm(builder, "prefetch.p0", ir.VoidType(), [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


def _is_spanned(array: Any, index: Any) -> bool:
    parts = tuple(index) if isinstance(index, types.BaseTuple) else (index,)
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and len(parts) == array.ndim
        and parts[-1:] == (_SPAN,)
    )


def _locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """The address of the span's first place, and its mask."""
    array, index = signature.args[:2]
    held = context.make_array(array)(context, builder, args[0])
    *outer, at = cgutils.unpack_tuple(builder, args[1]) if array.ndim > 1 else [args[1]]
    offset = context.get_constant(types.intp, 0)
    for axis, part in enumerate(outer):
        offset = builder.add(offset, context.cast(builder, part, index[axis], types.intp))
        offset = builder.mul(offset, builder.extract_value(held.shape, axis + 1))
    first = builder.gep(held.data, [builder.add(offset, builder.extract_value(at, 0))])
    vector = ir.VectorType(context.get_data_type(array.dtype), LANES)
    return builder.bitcast(first, vector.as_pointer()), builder.extract_value(at, 1)


def _is_whole(context: Any, builder: Any, mask: Any) -> Any:
    """Other processors take long over a mask, so there a whole span goes without."""
    if has_avx512(context):
        return cgutils.false_bit
    bits = builder.bitcast(mask, ir.IntType(LANES))
    return builder.icmp_signed("==", bits, bits.type(-1))


def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, mask = _locate(context, builder, signature, args)
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    place = cgutils.alloca_once(builder, vector)
    with builder.if_else(_is_whole(context, builder, mask)) as (plainly, masked):
        with plainly:
            builder.store(builder.load(address, typ=vector, align=1), place)
        with masked:
            name = f"masked.load.{suffix_of(vector)}.p0"
            builder.store(call_llvm(builder, name, vector, [address, _INT(1), mask, vector(None)]), place)
    values = builder.load(place)
    return (
        builder.icmp_unsigned("!=", values, vector(None)) if signature.return_type == mask_type() else values
    )


def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, mask = _locate(context, builder, signature, args)
    values = as_lanes(context, builder, args[2], signature.args[2], Lanes(signature.args[0].dtype, LANES))
    with builder.if_else(_is_whole(context, builder, mask)) as (plainly, masked):
        with plainly:
            builder.store(values, address, align=1)
        with masked:
            name = f"masked.store.{suffix_of(values.type)}.p0"
            call_llvm(builder, name, ir.VoidType(), [values, address, _INT(1), mask])
    return context.get_dummy_value()


# Each has a key of its own, so that numba's indexing by other tuples is left alone.
class _Read(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        return Lanes(args[0].dtype, LANES)(*args) if _is_spanned(*args) else None

    def get_impl_key(self, signature: Any) -> Any:
        return _read


class _Write(AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        return types.none(*args) if _is_spanned(*args[:2]) and args[0].mutable else None

    def get_impl_key(self, signature: Any) -> Any:
        return _write


infer_global(operator.getitem)(_Read)
infer_global(operator.setitem)(_Write)
lower_builtin(_read, types.Array, types.Any)(_read)
lower_builtin(_write, types.Array, types.Any, types.Any)(_write)
