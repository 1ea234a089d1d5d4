"""Ends a tail that has decayed into subnormal numbers.

Rounding can hold it there for ever, and x86 processors take up to a hundred times as long over such
numbers. They may also be signal, as after a section with a tiny gain, so they are not flushed.
"""

import numpy as np

from allpole_backends.numba.vectors._routines import Value, routine, steps, variable, when, where

_LAST_STEPS = 4  # Of the smallest number there is. Such a state has no digits left.


def _size(tile: Value, index: Value) -> Value:
    reals, parts = tile.reals()
    size = abs(reals[index * parts])
    return size + abs(reals[index * parts + 1]) if parts > 1 else size


@routine
def end_tails(
    state: Value, zeros: Value, poles: Value, inputs: Value, samples: Value, peaks: Value
) -> None:
    """Clear each lane's state if it is subnormal, far below its peak, and its next inputs are 0.

    It is called before each tile. `peaks` remembers how large each lane's newest output has been,
    and no `samples` start it afresh.
    """
    limits, lanes, (peaks, _) = np.finfo(str(state.kind.dtype)), state.lanes, peaks.reals()
    tiny, eps = float(limits.tiny), float(limits.eps)
    with when(poles > 0):
        for lane in steps(lanes):
            size = _size(state, zeros * lanes + lane)
            peaks[lane] = where((samples > 0) & (peaks[lane] > size), peaks[lane], size)
            with when((samples > 0) & (size > 0) & (size < tiny)):
                faint = peaks[lane] * eps**2
                faint = where(faint > _LAST_STEPS * eps * tiny, faint, _LAST_STEPS * eps * tiny)
                faint = where(faint < tiny, faint, tiny)
                is_over = variable(size <= faint)
                for lag in steps(zeros + poles):
                    is_over[0] &= _size(state, lag * lanes + lane) <= faint
                for n in steps(where(is_over[0], samples, 0)):
                    is_over[0] &= _size(inputs, n * inputs.lanes + lane % inputs.lanes).equals(0)
                for lag in steps(where(is_over[0], zeros + poles, 0)):
                    state[lag * lanes + lane] = 0
