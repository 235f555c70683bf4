"""Lends nested tuples of arrays and numbers to a kernel, as a row of addresses, shapes and values.

Python pays for each array that it hands to a kernel, and a stream has some seventy. So a stream writes them
down once, and a kernel that is given only the row's address has them all. The lender must keep the row and
the arrays alive for as long as the address is in use.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)


def words_in(example: tuple[Any, ...]) -> int:
    return sum(1 + getattr(leaf, "ndim", 0) for leaf in _leaves(numba.typeof(example)))


def lender(example: tuple[Any, ...]) -> Callable[[int, tuple[Any, ...]], None]:
    """For kernels: `lend(address, value)` writes down a value whose arrays and numbers are like these."""
    expected = list(_leaves(numba.typeof(example)))

    def lend(_: Any, address: Any, value: Any) -> Any:
        if (given := list(_leaves(value))) != expected:
            raise TypingError(f"A loan must hold {expected}, not {given}.")

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = _places(builder, args[0])
            for word in _written(context, builder, value, args[1]):
                builder.store(word, next(places))
            return context.get_dummy_value()

        return types.none(types.int64, value), emit

    return intrinsic(lend)  # type: ignore[no-any-return]


def borrower(example: tuple[Any, ...]) -> Callable[[int], Any]:
    """For kernels: `borrow(address)` gives what was lent, with the example's names. Nothing is copied."""
    kind = numba.typeof(example)

    def borrow(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _read(context, builder, kind, (builder.load(place) for place in _places(builder, args[0])))

        return kind(types.int64), emit

    return intrinsic(borrow)  # type: ignore[no-any-return]


def _leaves(kind: Any) -> Iterator[Any]:
    if isinstance(kind, types.BaseTuple):
        for member in kind:
            yield from _leaves(member)
    elif kind in (types.int64, types.float64, types.boolean) or getattr(kind, "layout", None) == "C":
        yield kind
    else:
        raise TypingError(f"Only numbers and C-contiguous arrays can be lent, not {kind}.")


def _places(builder: Any, address: Any) -> Iterator[Any]:
    place = builder.inttoptr(address, _WORD.as_pointer())
    while True:
        yield place
        place = builder.gep(place, [_WORD(1)])


def _written(context: Any, builder: Any, kind: Any, value: Any) -> Iterator[Any]:
    if isinstance(kind, types.BaseTuple):
        for at, member in enumerate(kind):
            yield from _written(context, builder, member, builder.extract_value(value, at))
    elif isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        yield builder.ptrtoint(array.data, _WORD)
        yield from (builder.extract_value(array.shape, axis) for axis in range(kind.ndim))
    else:
        yield builder.zext(value, _WORD) if kind == types.boolean else builder.bitcast(value, _WORD)


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, member, words) for member in kind])
    if kind == types.boolean:
        return builder.trunc(next(words), ir.IntType(1))
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    data, shape = builder.inttoptr(next(words), array.data.type), [next(words) for _ in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
