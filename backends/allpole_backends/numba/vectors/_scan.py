"""A first-order recursion along the numbers of one vector."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from allpole_backends.numba.vectors._registers import CONTRACT, Pack, operation, pack_of, shuffle

# Bits of float32 numbers, less the sign. A product of eight factors from 2**-15 to 1 is normal.
_ONE, _SMALLEST, _LOWEST = 127 << 24, (127 - 15) << 24, -(2**31)
_FLOOR = 1e-200  # It rounds to a float32 zero, and keeps a float64 tail from turning subnormal.


def _is_unsafe(builder: Any, factors: Any) -> Any:
    """Whether a factor other than 0 is out of range. The usual answer takes one comparison."""
    kind, mask = ir.VectorType(ir.IntType(32), factors.type.count), ir.IntType(factors.type.count)
    sizes = builder.shl(builder.bitcast(factors, kind), kind(1))
    shifted = builder.add(sizes, kind(2**31 - _SMALLEST))
    is_outside = builder.icmp_signed(">", shifted, kind(_LOWEST + _ONE - _SMALLEST))
    found = cgutils.alloca_once_value(builder, cgutils.false_bit)
    with cgutils.if_unlikely(
        builder, cgutils.is_not_null(builder, builder.bitcast(is_outside, mask))
    ):
        is_unsafe = builder.and_(is_outside, builder.icmp_signed("!=", sizes, kind(None)))
        builder.store(cgutils.is_not_null(builder, builder.bitcast(is_unsafe, mask)), found)
    return builder.load(found)


@operation
def scan(values: Pack, factors: Pack, last: Any, direction: Any) -> Any:
    """Return `y[i] = values[i] + factors[i] * y[i - direction]`, and its last number as a float64.

    Each pack is one float32 vector, and `last` is the `y` before it. From vector to vector, `y` and
    the product of the factors stay in float64. Rounded, the product would move a slow pole a little
    at every step, and that error would add up. Factors whose products might overflow or underflow
    are taken one by one.
    """
    width, dtype = values.width, values.dtype
    order, index = list(range(width))[:: direction.literal_value], ir.IntType(32)

    def one_by_one(builder: Any, sums: Any, products: Any, carried: Any) -> Any:
        last = builder.fptrunc(carried, sums.type.element)
        for place in map(index, order):
            kept = builder.fmul(builder.extract_element(products, place), last, flags=CONTRACT)
            last = builder.fadd(builder.extract_element(sums, place), kept, flags=CONTRACT)
            sums = builder.insert_element(sums, last, place)
        return sums, builder.fpext(last, carried.type)

    def all_at_once(builder: Any, sums: Any, products: Any, carried: Any) -> Any:
        kind = sums.type
        wide = builder.fpext(products, ir.VectorType(ir.DoubleType(), width))
        for size in (2**level for level in range(width.bit_length() - 1)):
            # Every other run of `size` numbers takes in the end of the run before it.
            ends = [order[i // size * size - 1] if i // size % 2 else width for i in order]
            earlier = shuffle(builder, dtype, sums, kind([-0.0] * width), ends)
            sums = builder.fadd(
                sums, builder.fmul(products, earlier, flags=CONTRACT), flags=CONTRACT
            )
            ones = kind([1.0] * width)
            products = builder.fmul(products, shuffle(builder, dtype, products, ones, ends))
            half = wide.type.count // 2
            halves = (range(half), range(half, 2 * half))
            wide = builder.fmul(*(shuffle(builder, dtype, wide, wide, each) for each in halves))
        single = builder.insert_element(
            kind(None), builder.fptrunc(carried, kind.element), index(0)
        )
        before = shuffle(builder, dtype, single, single, [0] * width)
        outputs = builder.fadd(sums, builder.fmul(products, before, flags=CONTRACT), flags=CONTRACT)
        own = builder.fpext(builder.extract_element(sums, index(order[-1])), carried.type)
        kept = builder.fmul(builder.extract_element(wide, index(0)), carried, flags=CONTRACT)
        own = builder.fadd(own, carried.type(_FLOOR))
        return outputs, builder.fadd(own, kept, flags=CONTRACT)

    def emit(builder: Any, sums: Any, products: Any, carried: Any, _: Any) -> Any:
        (sums,), (products,) = sums, products
        slots = [cgutils.alloca_once(builder, each.type) for each in (sums, carried)]
        with builder.if_else(_is_unsafe(builder, products), likely=False) as branches:
            for branch, way in zip(branches, (one_by_one, all_at_once), strict=True):
                with branch:
                    results = way(builder, sums, products, carried)
                    for result, slot in zip(results, slots, strict=True):
                        builder.store(result, slot)
        outputs, last = map(builder.load, slots)
        return cgutils.pack_struct(builder, [pack_of(builder, values, [outputs]), last])

    return types.Tuple([values, types.float64]), emit
