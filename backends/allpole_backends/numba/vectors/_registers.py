"""A Numba type for a few SIMD registers, and its arithmetic.

A `Pack` holds `count` vectors of `width` numbers: typically one vector for each tap, with one
number for each batch row. Its size is part of its type and every operation on it is unrolled, so
it lives in registers. `+`, `-` and `*` work number by number, and broadcast a single vector or a
single number. The only liberty they take is to fuse a product with a sum. `/` is for real numbers.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CONTRACT = ("contract",)
_NEWEST_TAPS = 2
_TAPS_PER_SUM = 5


class Pack(types.Type):
    def __init__(self, dtype: Any, count: int, width: int) -> None:
        self.dtype, self.count, self.width = dtype, count, width
        super().__init__(f"Pack({dtype}, {count}, {width})")

    def resized(self, count: int) -> "Pack":
        return Pack(self.dtype, count, self.width)


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(
            manager, pack, ir.ArrayType(vector_type(pack.dtype, pack.width), pack.count)
        )


def _parts(dtype: Any) -> int:
    """A complex number takes two neighbouring places in a vector."""
    return 2 if isinstance(dtype, types.Complex) else 1


def vector_type(dtype: Any, width: int) -> Any:
    real = ir.FloatType() if dtype.bitwidth == 32 * _parts(dtype) else ir.DoubleType()
    return ir.VectorType(real, width * _parts(dtype))


def shuffle(builder: Any, dtype: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """Pick numbers of `dtype` out of two vectors laid end to end."""
    parts = _parts(dtype)
    mask = [place * parts + part for place in places for part in range(parts)]
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(mask))(mask))


def vectors_of(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, index) for index in range(len(value.type))]


def pack_of(builder: Any, pack: Pack, vectors: Sequence[Any]) -> Any:
    value = ir.ArrayType(vector_type(pack.dtype, pack.width), pack.count)(None)
    for index, vector in enumerate(vectors):
        value = builder.insert_value(value, vector, index)
    return value


def operation(describe: Callable[..., tuple[Any, Callable[..., Any]]]) -> Any:
    """Make a Numba intrinsic out of a function of the argument types.

    That function returns the result's type, and `emit(builder, *arguments)`. A `Pack` reaches
    `emit`, and leaves it, as a list of vectors.
    """

    def typer(typing_context: Any, *argument_types: Any) -> Any:
        result, emit = describe(*argument_types)

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = zip(argument_types, vectors_of(builder, packed[0]), strict=True)
            value = emit(
                builder, *(vectors_of(builder, v) if isinstance(t, Pack) else v for t, v in values)
            )
            if result is types.none:
                return context.get_dummy_value()
            return pack_of(builder, result, value) if isinstance(result, Pack) else value

        return result(types.StarArgTuple.from_types(argument_types)), generate

    typer.__name__, typer.__doc__ = describe.__name__, describe.__doc__
    made = intrinsic(prefer_literal=True)(typer)
    made.describe = describe
    return made


def _add(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=CONTRACT)


def _subtract(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    return builder.fsub(left, right, flags=CONTRACT)


def _multiply(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if _parts(dtype) == 1:
        return builder.fmul(left, right, flags=CONTRACT)
    real, size = dtype.underlying_float, left.type.count
    left_real = shuffle(builder, real, left, left, (i & ~1 for i in range(size)))
    left_imag = shuffle(builder, real, left, left, (i | 1 for i in range(size)))
    swapped = shuffle(builder, real, right, right, (i ^ 1 for i in range(size)))
    crossed = _multiply(builder, real, _conjugate(builder, left_imag), swapped)
    return _subtract(builder, real, _multiply(builder, real, left_real, right), crossed)


def _conjugate(builder: Any, vector: Any) -> Any:
    return builder.fmul(vector, vector.type([1.0, -1.0] * (vector.type.count // 2)))


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def _(typing_context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            return left if isinstance(left, Pack) and isinstance(right, Pack) else None

        return typer

    @lower_builtin(symbol, Pack, Pack)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pack, other = signature.args
        lefts, rights = (vectors_of(builder, argument) for argument in arguments)
        if other.width != pack.width:
            rights = [shuffle(builder, pack.dtype, v, v, [0] * pack.width) for v in rights]
        pairs = zip(lefts, rights * pack.count if other.count == 1 else rights, strict=True)
        return pack_of(builder, pack, [emit(builder, pack.dtype, *pair) for pair in pairs])


_define_operator(operator.add, _add)
_define_operator(operator.sub, _subtract)
_define_operator(operator.mul, _multiply)
_define_operator(operator.truediv, lambda builder, _, left, right: builder.fdiv(left, right))


@operation
def scaled(pack: Pack, factor: Any) -> Any:
    """Multiply by a float64, which is first rounded to the pack's precision."""

    def emit(builder: Any, vectors: list[Any], number: Any) -> Any:
        real = getattr(pack.dtype, "underlying_float", pack.dtype)
        kind = vector_type(pack.dtype, pack.width)
        number = builder.fptrunc(number, kind.element)
        single = builder.insert_element(kind(None), number, ir.IntType(32)(0))
        spread = shuffle(builder, real, single, single, [0] * kind.count)
        return [_multiply(builder, real, vector, spread) for vector in vectors]

    return pack, emit


@operation
def negated(pack: Pack) -> Any:
    return pack, lambda builder, vectors: [builder.fneg(vector) for vector in vectors]


@operation
def conjugated(pack: Pack) -> Any:
    if _parts(pack.dtype) == 1:
        return pack, lambda builder, vectors: vectors
    return pack, lambda builder, vectors: [_conjugate(builder, vector) for vector in vectors]


@operation
def filled_like(pack: Pack, number: Any) -> Any:
    """A pack of one whole number, given as a constant."""
    numbers = [float(number.literal_value), 0.0][: _parts(pack.dtype)] * pack.width
    return pack, lambda builder, vectors, _: [vector.type(numbers) for vector in vectors]


@operation
def empty_sum(pack: Pack) -> Any:
    """A pack of minus zeros. Adding to those changes no bit, so LLVM leaves the addition out."""
    return pack, lambda builder, vectors: [v.type([-0.0] * v.type.count) for v in vectors]


@operation
def joined(first: Pack, second: Pack) -> Any:
    return first.resized(first.count + second.count), lambda builder, a, b: a + b


@operation
def pushed(newest: Pack, history: Pack) -> Any:
    """Put one vector in front of a history, and drop its oldest."""
    return history, lambda builder, first, rest: (first + rest)[: history.count]


@operation
def shifted_in(number: Pack, pack: Pack) -> Any:
    """Move one vector's numbers up a lane, and put a single number in the first."""

    def emit(builder: Any, single: list[Any], vectors: list[Any]) -> Any:
        spread = shuffle(builder, pack.dtype, single[0], single[0], [0] * pack.width)
        places = [pack.width, *range(pack.width - 1)]
        return [shuffle(builder, pack.dtype, vectors[0], spread, places)]

    return pack, emit


@operation
def without_first(pack: Pack) -> Any:
    return pack.resized(pack.count - 1), lambda builder, vectors: vectors[1:]


@operation
def part(pack: Pack, start: Any, count: Any) -> Any:
    """Take `count` vectors from `start` on. Both are constants."""
    chosen = slice(start.literal_value, start.literal_value + count.literal_value)
    return pack.resized(count.literal_value), lambda builder, vectors, *_: vectors[chosen]


@operation
def where_less(left: Pack, right: Pack, then: Pack, otherwise: Pack) -> Any:
    """Choose number by number, without a branch. Each pack is one real vector."""

    def emit(builder: Any, *packs: list[Any]) -> Any:
        (left,), (right,), (then,), (otherwise,) = packs
        return [builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)]

    return then, emit


@operation
def add_products(total: Pack, coefficients: Pack, history: Pack) -> Any:
    """Return `total + sum(coefficients[i] * history[i])`.

    The newest taps come last, so that a recursion waits for one fused multiply-add per sample.
    The older ones are summed in several chains, which run side by side.
    """
    dtype = total.dtype

    def emit(builder: Any, start: list[Any], factors: list[Any], past: list[Any]) -> Any:
        products = [_multiply(builder, dtype, *pair) for pair in zip(factors, past, strict=True)]
        older = start + products[_NEWEST_TAPS:][::-1]

        def chain(terms: list[Any]) -> Any:
            return (
                terms[0] if len(terms) == 1 else _add(builder, dtype, chain(terms[:-1]), terms[-1])
            )

        sums = [chain(older[i : i + _TAPS_PER_SUM]) for i in range(0, len(older), _TAPS_PER_SUM)]
        return [chain(sums + products[:_NEWEST_TAPS][::-1])]

    return total, emit
