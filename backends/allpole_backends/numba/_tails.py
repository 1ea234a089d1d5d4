"""Ends a tail that has decayed into subnormal numbers.

Rounding can hold it there for ever, and x86 processors take up to a hundred times as long over such
numbers. They may also be signal, as after a section with a tiny gain, so they are not flushed.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from allpole_backends.numba._compile import keep_small, subroutine
from allpole_backends.numba.vectors._memory import Tile, lanes_of
from allpole_backends.numba.vectors._registers import operation

_LAST_STEPS = 4  # Of the smallest number there is. Such a state has no digits left.


@operation
def _limits(tile: Tile) -> Any:
    """The smallest normal number, and the size of one rounding."""
    limits, kind = np.finfo(str(tile.dtype)), types.UniTuple(types.float64, 2)
    values = float(limits.tiny), float(limits.eps)
    return kind, lambda builder, _: ir.ArrayType(ir.DoubleType(), 2)(values)


@subroutine
def end_tails(state: Any, zeros: int, poles: int, inputs: Any, samples: int, peaks: Any) -> None:
    """Clear each lane's state if it is subnormal, far below its peak, and its next inputs are 0.

    It is called before each tile. `peaks` remembers how large each lane's newest output has been,
    and no `samples` start it afresh.
    """
    keep_small()
    lanes, order, (tiny, eps) = lanes_of(state), zeros + poles, _limits(state)
    for lane in range(lanes if poles else 0):
        newest = state[zeros * lanes + lane]
        size = abs(newest.real) + abs(newest.imag)
        if not samples or size > peaks[lane].real:
            peaks[lane] = size
        elif 0 < size < tiny:
            faint = min(max(eps * eps * peaks[lane].real, _LAST_STEPS * eps * tiny), tiny)
            is_over = True
            for lag in range(order):
                value = state[lag * lanes + lane]
                is_over &= abs(value.real) + abs(value.imag) <= faint
            for n in range(samples if is_over else 0):
                is_over &= inputs[n * lanes + lane] == 0
            for lag in range(order if is_over else 0):
                state[lag * lanes + lane] = 0
