"""Constant sections, in either form: a tile passes through all of them while it is in the cache.

Two sections share a loop, so that one computes while the other waits for its last output. The
scratch space has each section's `b`, `a`, state and peak, in that order.
"""

from typing import Any

from allpole_backends.numba._compile import Kernel, subroutine
from allpole_backends.numba._layout import CARRIED, INNER_STEPS, STATE, A, B
from allpole_backends.numba._rows import (
    ONWARDS,
    begin_call,
    copy_in,
    copy_out,
    deliver,
    fetch,
    is_wanted,
    locate,
    rows_of,
    target,
)
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import advanced, load, store, tile_of
from allpole_backends.numba.vectors._registers import (
    add_products,
    empty_sum,
    joined,
    negated,
    part,
    pushed,
    without_first,
)
from allpole_backends.numba.vectors._routines import least

NAME, MAX_ORDER = "cascade", 4
_TILE = 256


def count_space(length: int, hop: int, sections: int, coefficients: int) -> int:
    return 2 * coefficients


@subroutine
def _direct_step(value: Any, b: Any, a: Any, past: Any) -> Any:
    inputs, outputs = past
    driven = add_products(empty_sum(value), b, joined(value, inputs))
    output = add_products(driven, negated(a), outputs)
    return output, (pushed(value, inputs), pushed(output, outputs))


@subroutine
def _transposed_step(value: Any, b: Any, a: Any, past: Any) -> Any:
    sums = joined(past[1], empty_sum(value)) + b * value
    output = part(sums, 0, 1)
    return output, (past[0], without_first(sums) - a * output)


def choose_step(taps: int, transposed: bool) -> tuple[Any, int]:
    """Return one sample of a section, and how many past inputs its state holds."""
    return (_transposed_step, 0) if transposed else (_direct_step, taps - 1)


def forward(lanes: int, taps: int, poles: int, transposed: bool) -> Kernel:
    advance, zeros = choose_step(taps, transposed)
    width, order, step = taps + poles, zeros + poles, 2 * (taps + poles) * lanes

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, count, _ = sizes
        (call, starts), own = begin_call(arrays, layout, lanes, ONWARDS), tile_of(space, lanes)
        x_rows, y_rows = rows_of(call, "x", _TILE), rows_of(call, "y", _TILE)
        steps, pasts = advanced(layout, INNER_STEPS), advanced(own, width * lanes)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            for s in range(count):
                b, past = advanced(own, s * step), advanced(pasts, s * step)
                copy_in(b, rows_of(call, "b", b), s * steps[B], taps)
                copy_in(advanced(b, taps * lanes), rows_of(call, "a", b), s * steps[A], poles)
                copy_in(past, rows_of(call, "state", past), s * steps[STATE], order)
            for begin in range(0, length, _TILE):
                samples = least(_TILE, length - begin)
                source, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                for s in range(0, count, 2):
                    other = least(count - s - 1, 1)  # An odd section has no partner.
                    one, two = advanced(own, s * step), advanced(own, (s + other) * step)
                    for each in range(s, s + other + 1):
                        past = advanced(pasts, each * step)
                        peaks = advanced(past, order * lanes)
                        end_tails(past, zeros, poles, source, samples * (begin > 0), peaks)
                    b_one, a_one = load(one, 0, taps), load(one, taps, poles)
                    b_two, a_two = load(two, 0, taps), load(two, taps, poles)
                    past_one = load(one, width, zeros), load(one, width + zeros, poles)
                    past_two = load(two, width, zeros), load(two, width + zeros, poles)
                    for n in range(samples):
                        value, past_one = advance(load(source, n, 1), b_one, a_one, past_one)
                        if other:
                            value, past_two = advance(value, b_two, a_two, past_two)
                        store(y_tile, n, value)
                    store(two, width, joined(past_two[0], past_two[1]))
                    store(one, width, joined(past_one[0], past_one[1]))
                    source = y_tile
                deliver(y_rows, begin, samples)
            for s in range(count if is_wanted(call, "carried") else 0):
                carried_rows = rows_of(call, "carried", advanced(pasts, s * step))
                copy_out(carried_rows, s * steps[CARRIED], order)

    return kernel
