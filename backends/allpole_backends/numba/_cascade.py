"""Constant `sections`: a tile of samples passes through all of them while it is in the cache.

Two sections share a loop, so that one computes while the other waits for its last output. `b`, `a`
and `state` hold a row for each section, and the kernel moves that `state` on in place.
"""

from typing import Any

from allpole_backends.numba._compile import Kernel, flush_subnormals, restore_mode, subroutine
from allpole_backends.numba._layout import SLOTS, STATE, A, B, X, Y
from allpole_backends.numba._rows import ONWARDS, deliver, fetch, locate, rows_of, target
from allpole_backends.numba.vectors._memory import load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import (
    add_products,
    empty_sum,
    joined,
    negated,
    pushed,
)

MAX_ORDER = 4
_TILE = 256


@subroutine
def _step(value: Any, b: Any, a: Any, past: Any) -> Any:
    inputs, outputs = past
    driven = add_products(empty_sum(value), b, joined(value, inputs))
    output = add_products(driven, negated(a), outputs)
    return output, (pushed(value, inputs), pushed(output, outputs))


def cascade(lanes: int, taps: int, poles: int) -> Kernel:
    zeros, order = taps - 1, taps - 1 + poles
    b_space, a_space, state_space = 2 * taps, 2 * poles, 2 * order

    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (x, b, a, state), (y,) = read, written
        length, _, count, _ = sizes
        mode = flush_subnormals()
        like, starts = tile_of(x, lanes), on_stack(tile_of(layout, lanes), SLOTS)
        x_rows = rows_of(x, starts, X, on_stack(like, _TILE), ONWARDS)
        b_rows = rows_of(b, starts, B, on_stack(like, b_space), ONWARDS)
        a_rows = rows_of(a, starts, A, on_stack(like, a_space), ONWARDS)
        y_rows = rows_of(y, starts, Y, on_stack(like, _TILE), ONWARDS)
        states = rows_of(state, starts, STATE, on_stack(like, state_space), ONWARDS)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            for begin in range(0, length, _TILE):
                samples = min(_TILE, length - begin)
                source, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                for s in range(0, count, 2):
                    other = min(count - s - 1, 1)  # An odd section has no partner.
                    bs = fetch(b_rows, s * taps, (1 + other) * taps)
                    poles_of = fetch(a_rows, s * poles, (1 + other) * poles)
                    pasts = fetch(states, s * order, (1 + other) * order)
                    b_one, b_two = load(bs, 0, taps), load(bs, other * taps, taps)
                    a_one, a_two = load(poles_of, 0, poles), load(poles_of, other * poles, poles)
                    one = load(pasts, 0, zeros), load(pasts, zeros, poles)
                    place = other * order
                    two = load(pasts, place, zeros), load(pasts, place + zeros, poles)
                    for n in range(samples):
                        value, one = _step(load(source, n, 1), b_one, a_one, one)
                        if other:
                            value, two = _step(value, b_two, a_two, two)
                        store(y_tile, n, value)
                    store(pasts, place, joined(two[0], two[1]))
                    store(pasts, 0, joined(one[0], one[1]))
                    deliver(states, s * order, (1 + other) * order)
                    source = y_tile
                deliver(y_rows, begin, samples)
        restore_mode(mode)

    return kernel
