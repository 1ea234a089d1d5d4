"""A first-order recursion along the numbers of one vector."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from allpole_backends.numba.vectors._registers import CONTRACT, Pack, operation, pack_of, shuffle


@operation
def scan(values: Pack, factors: Pack, last: Any, direction: Any) -> Any:
    """Return `y[i] = values[i] + factors[i] * y[i - direction]`, and its last number as a float64.

    Each pack is one float32 vector, and `last` is the `y` before it. From vector to vector, `y` and
    the product of the factors stay in float64. Rounded, the product would move a slow pole a little
    at every step, and that error would add up.
    """
    width, dtype = values.width, values.dtype
    order = list(range(width))[:: direction.literal_value]

    def emit(builder: Any, sums: Any, products: Any, carried: Any, _: Any) -> Any:
        (sums,), (products,) = sums, products
        kind, index = sums.type, ir.IntType(32)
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
        results = pack_of(builder, values, [outputs]), builder.fadd(own, kept, flags=CONTRACT)
        return cgutils.pack_struct(builder, results)

    return types.Tuple([values, types.float64]), emit
