"""Explicit SIMD for numba: numbers that are worked on together.

LLVM maps a `Lanes` value to whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.
Each lane follows IEEE arithmetic with no reordering, so results are the same on all of them.

Python's operators work lane by lane, and a plain number beside lanes takes their type. A comparison gives a
mask. Integer lanes compare and shift as unsigned. Offsets count elements of a C-contiguous array as if it
were flat, and are not checked. `spans.py` has a shorter way to read and write arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
"""Lanes of a 32-bit type. `load` and `splat` give half as many of a 64-bit type."""

Typed = tuple[Any, Callable[..., Any]]
_INDEX = ir.IntType(32)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, count: int = 0) -> None:
        self.element = element
        self.count = count or 512 // element.bitwidth
        self.is_float = isinstance(element, types.Float)
        super().__init__(name=f"Lanes({element}, {self.count})")


def mask_type(count: int = LANES) -> Lanes:
    return Lanes(types.boolean, count)


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


register_model(Lanes)(_Model)


def typed(function: Callable[..., Typed]) -> Callable[..., Any]:
    """`function` gets the arguments' types, and returns a signature and the code to emit."""
    return intrinsic(function)  # type: ignore[no-any-return]


def has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, offset = signature.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    element = builder.gep(data, [context.cast(builder, args[1], offset, types.intp)])
    return builder.bitcast(element, context.get_value_type(Lanes(array.dtype)).as_pointer())


def suffix_of(kind: Any) -> str:
    return str(
        f"v{kind.count}{kind.element.intrinsic_name}" if hasattr(kind, "count") else kind.intrinsic_name
    )


def call_llvm(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    shape = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}"), args)


def _call(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    """Call one of LLVM's built-in functions, which are named after their first argument's type."""
    return call_llvm(builder, f"{name}.{suffix_of(args[0].type)}", result, args)


def _compare(builder: Any, lanes: Lanes, relation: str, a: Any, b: Any) -> Any:
    if not lanes.is_float:
        return builder.icmp_unsigned(relation, a, b)
    return (builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered)(relation, a, b)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))


def as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """A number, or as many lanes of another type, converted."""
    wanted = context.get_value_type(lanes)
    if not isinstance(kind, Lanes):
        blank = ir.Constant(wanted, ir.Undefined)
        first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.element), _INDEX(0))
        return _shuffle(builder, first, blank, [0] * lanes.count)
    if kind == lanes:
        return value
    if kind.element == types.boolean:
        return (builder.uitofp if lanes.is_float else builder.zext)(value, wanted)
    if kind.is_float != lanes.is_float:
        return (builder.fptosi if kind.is_float else builder.sitofp)(value, wanted)
    if kind.element.bitwidth < lanes.element.bitwidth:
        return (builder.fpext if kind.is_float else builder.sext)(value, wanted)
    return (builder.fptrunc if kind.is_float else builder.trunc)(value, wanted)


def _common(*kinds: Any) -> Lanes | None:
    """The one type of lanes among these, if the others are numbers."""
    lanes = {kind for kind in kinds if not isinstance(kind, types.Number | types.Boolean)}
    return kind if len(lanes) == 1 and isinstance(kind := lanes.pop(), Lanes) else None


def _alike(context: Any, builder: Any, kinds: Any, args: Any) -> tuple[Lanes, list[Any]]:
    lanes = _common(*kinds)
    assert lanes is not None
    return lanes, [as_lanes(context, builder, *each, lanes) for each in zip(args, kinds, strict=True)]


@typed
def load(_: Any, array: Any, offset: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return Lanes(array.dtype)(array, offset), emit


@typed
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, Lanes(array.dtype)), emit


@typed
def store_transposed(
    _: Any, array: Any, offset: Any, stride: Any, source: Any, start: Any, step: Any
) -> Typed:
    """Store the transpose of the 16 by 16 block at `start`. `stride` and `step` lead from row to row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def address(at: int, first: Any, step: Any, row: int) -> Any:
            place = builder.add(first, builder.mul(step, first.type(row)))
            return _address(context, builder, types.none(signature.args[at], types.intp), [args[at], place])

        def interleave(a: Any, b: Any, half: int) -> Any:
            order = [side * LANES + half * LANES // 2 + i for i in range(LANES // 2) for side in (0, 1)]
            return _shuffle(builder, a, b, order)

        rows = [builder.load(address(3, args[4], args[5], row), align=4) for row in range(LANES)]
        for _ in range(4):  # Four perfect shuffles are a transposition.
            rows = [
                interleave(rows[i], rows[i + LANES // 2], half) for i in range(LANES // 2) for half in (0, 1)
            ]
        for row, values in enumerate(rows):
            builder.store(values, address(0, args[1], args[2], row), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, source, types.intp, types.intp), emit


@typed
def splat(_: Any, value: Any) -> Typed:
    """The same value in every lane."""
    lanes = Lanes(value)
    return lanes(value), lambda context, builder, _, args: as_lanes(context, builder, args[0], value, lanes)


def _conversion(element: Any) -> Callable[..., Any]:
    lanes = Lanes(element, LANES)

    @typed
    def convert(_: Any, a: Any) -> Typed:
        return lanes(a), lambda context, builder, _, args: as_lanes(context, builder, args[0], a, lanes)

    return convert


# Sixteen lanes of that type, from a number, a mask, or sixteen lanes of any type.
singles = _conversion(types.float32)
doubles = _conversion(types.float64)
integers = _conversion(types.int32)


def _binary(function: Callable[..., Any], gives_mask: bool, apply: Callable[..., Any]) -> None:
    def result(a: Any, b: Any) -> Lanes | None:
        lanes = _common(a, b)
        return mask_type(lanes.count) if lanes and gives_mask else lanes

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, (a, b) = _alike(context, builder, signature.args, args)
        return apply(builder, lanes, a, b)

    type_callable(function)(lambda context: result)
    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes), (Lanes, types.Boolean):
        lower_builtin(function, *kinds)(emit)


def _arithmetic(name: str, for_floats: str, for_integers: str) -> None:
    def apply(builder: Any, lanes: Lanes, a: Any, b: Any) -> Any:
        return getattr(builder, for_floats if lanes.is_float else for_integers)(a, b)

    for function in f"__{name}__", f"__i{name}__":
        _binary(getattr(operator, function), False, apply)


def _comparison(function: Callable[..., Any], relation: str) -> None:
    _binary(function, True, lambda builder, lanes, a, b: _compare(builder, lanes, relation, a, b))


def _unary(function: Callable[..., Any], apply: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: a if isinstance(a, Lanes) else None)
    lower_builtin(function, Lanes)(lambda context, builder, signature, args: apply(builder, args[0]))


_arithmetic("add", "fadd", "add")
_arithmetic("sub", "fsub", "sub")
_arithmetic("mul", "fmul", "mul")
_arithmetic("truediv", "fdiv", "")
_arithmetic("and", "", "and_")
_arithmetic("or", "", "or_")
_arithmetic("xor", "", "xor")
_arithmetic("lshift", "", "shl")
_arithmetic("rshift", "", "lshr")
_comparison(operator.lt, "<")
_comparison(operator.le, "<=")
_comparison(operator.eq, "==")
_comparison(operator.ne, "!=")
_comparison(operator.ge, ">=")
_comparison(operator.gt, ">")
_unary(abs, lambda builder, a: _call(builder, "fabs", a.type, [a]))
_unary(operator.neg, lambda builder, a: builder.fneg(a))
_unary(operator.invert, lambda builder, a: builder.xor(a, a.type([-1] * a.type.count)))


def _rounded_once(name: str) -> Callable[..., Any]:
    @typed
    def apply(_: Any, a: Any) -> Typed:
        return a(a), lambda context, builder, signature, args: _call(builder, name, args[0].type, list(args))

    return apply


square_root = _rounded_once("sqrt")
rounded = _rounded_once("rint")


def _choice(relation: str) -> Callable[..., Any]:
    @typed
    def choose(_: Any, a: Any, b: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lanes, both = _alike(context, builder, signature.args, args)
            return builder.select(_compare(builder, lanes, relation, *both), *both)

        return _giving(_common(a, b), a, b), emit

    return choose


def _giving(result: Lanes | None, *args: Any) -> Any:
    return result and result(*args)


def _reduction(for_floats: str, for_integers: str) -> Callable[..., Any]:
    @typed
    def reduce(_: Any, a: Any) -> Typed:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            rest = args[0]
            if not a.is_float:
                return _call(builder, f"vector.reduce.{for_integers}", rest.type.element, [rest])
            while half := rest.type.count // 2:  # In an order of our own, which is the same everywhere.
                low, high = (_shuffle(builder, rest, rest, list(range(at, at + half))) for at in (0, half))
                rest = (
                    _call(builder, for_floats, low.type, [low, high])
                    if for_floats
                    else builder.fadd(low, high)
                )
            return builder.extract_element(rest, _INDEX(0))

        return a.element(a), emit

    return reduce


# Where either is NaN, these two give the second.
minimum = _choice("<")
maximum = _choice(">")
least = _reduction("minnum", "umin")
greatest = _reduction("maxnum", "umax")
total = _reduction("", "add")


@typed
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_alike(context, builder, signature.args[1:], args[1:])[1])

    return _giving(_common(then, otherwise), mask, then, otherwise), emit


@typed
def chosen(_: Any, mask: Any) -> Typed:
    """An integer with one bit for each lane of a mask."""
    return types.int64(mask), lambda context, builder, signature, args: builder.zext(
        builder.bitcast(args[0], ir.IntType(mask.count)), ir.IntType(64)
    )


@typed
def compressed(_: Any, a: Any, mask: Any) -> Typed:
    """The chosen lanes, moved to the front, and then zeros."""
    return a(a, mask), lambda context, builder, signature, args: _call(
        builder, "experimental.vector.compress", args[0].type, [*args, args[0].type(None)]
    )


@typed
def repeat_lane(_: Any, a: Any, lane: Any) -> Typed:
    """One lane's value in all of them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if has_avx512(context) and a == Lanes(types.float32):  # LLVM would go through memory.
            places = as_lanes(context, builder, args[1], types.intp, Lanes(types.int32))
            return call_llvm(builder, "x86.avx512.permvar.sf.512", args[0].type, [args[0], places])
        return as_lanes(context, builder, builder.extract_element(*args), a.element, a)

    return a(a, types.intp), emit


@typed
def running_totals(_: Any, a: Any) -> Typed:
    """Each integer lane, plus all those before it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for step in 1, 2, 4, 8:
            order = list(range(LANES - step, 2 * LANES - step))
            sums = builder.add(sums, _shuffle(builder, sums.type(None), sums, order))
        return sums

    return a(a), emit


@typed
def where_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_compare(builder, a, "==", *args[:2]), *args[2:])

    return then(a, a, then, then), emit


@typed
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Typed:
    """a * b + c, rounded once."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = _alike(context, builder, signature.args, args)[1]
        return _call(builder, "fma", terms[0].type, terms)

    return _giving(_common(a, b, c), a, b, c), emit


@typed
def bits_of(_: Any, a: Any) -> Typed:
    """Sixteen floats, read as 32-bit integers. Of doubles, these are the halves that hold the sign."""
    bits = Lanes(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        step = a.element.bitwidth // 32
        words = builder.bitcast(args[0], ir.VectorType(_INDEX, LANES * step))
        return _shuffle(builder, words, words, list(range(step - 1, LANES * step, step)))

    return bits(a), emit


@typed
def clipped(_: Any, a: Any, low: Any, high: Any) -> Typed:
    """Integer lanes, read as signed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, floor, ceiling = _alike(context, builder, signature.args, args)[1]
        return _call(
            builder, "smax", values.type, [_call(builder, "smin", values.type, [values, ceiling]), floor]
        )

    return a(a, low, high), emit


@typed
def lane_numbers(_: Any) -> Typed:
    numbers = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
    return Lanes(types.int32)(), lambda context, builder, signature, args: numbers


@typed
def lowest_bit(_: Any, bits: Any) -> Typed:
    """The position of the lowest bit that is set; 64 if none is."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "cttz", args[0].type, [args[0], cgutils.false_bit])

    return types.int64(types.int64), emit


@typed
def count_bits(_: Any, bits: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "ctpop", args[0].type, [args[0]])

    return types.int64(types.int64), emit
