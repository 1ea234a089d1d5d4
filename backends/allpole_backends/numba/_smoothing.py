"""`smooth` and its adjoint. `attack` takes the slot of `b`, and `release` that of `a`."""

from typing import Any

from allpole_backends.numba._compile import Kernel
from allpole_backends.numba._rows import (
    BACKWARDS,
    ONWARDS,
    accumulate,
    begin_call,
    copy_in,
    copy_out,
    deliver,
    fetch,
    fetch_with_past,
    is_wanted,
    locate,
    rows_of,
    target,
)
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import filled_like, where_less
from allpole_backends.numba.vectors._routines import least

NAME = "smoothing"
_TILE = 256
_TILE_WITH_PAST = _TILE + 1


def forward(lanes: int) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (call, starts), like = begin_call(arrays, layout, lanes, ONWARDS), tile_of(space, lanes)
        length, past = sizes[0], on_stack(like, 1)
        x_rows, y_rows = rows_of(call, "x", _TILE), rows_of(call, "y", _TILE)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(rows_of(call, "b", 1), 0, 1), 0, 1)
            release, one = load(fetch(rows_of(call, "a", 1), 0, 1), 0, 1), filled_like(attack, 1)
            copy_in(past, rows_of(call, "state", past), 0, 1)
            for begin in range(0, length, _TILE):
                samples = least(_TILE, length - begin)
                x_tile, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                # No tail is ended here: on a zero, the backward pass would take the other branch.
                value = load(past, 0, 1)
                for n in range(samples):
                    # Computing both outcomes keeps the comparison beside the serial path.
                    now = load(x_tile, n, 1)
                    falling = (one - attack) * value + attack * now
                    rising = (one - release) * value + release * now
                    value = where_less(now, value, falling, rising)
                    store(y_tile, n, value)
                store(past, 0, value)
                deliver(y_rows, begin, samples)
            if is_wanted(call, "carried"):
                copy_out(rows_of(call, "carried", past), 0, 1)

    return kernel


def adjoint(lanes: int) -> Kernel:
    """The gradients of `attack` and `release` are added to their arrays."""

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (call, starts), like = begin_call(arrays, layout, lanes, BACKWARDS), tile_of(space, lanes)
        want_b, want_a = int(is_wanted(call, "grad_b")), int(is_wanted(call, "grad_a"))
        length, single, peaks = sizes[0], on_stack(like, 1), on_stack(like, 1)
        x_rows, y_rows = rows_of(call, "x", _TILE), rows_of(call, "y", _TILE_WITH_PAST)
        grad_y_rows, grad_x_rows = (rows_of(call, "grad_y", _TILE), rows_of(call, "grad_x", _TILE))
        grad_state_rows = rows_of(call, "carried", 1)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(rows_of(call, "b", 1), 0, 1), 0, 1)
            release = load(fetch(rows_of(call, "a", 1), 0, 1), 0, 1)
            past, later = fetch(rows_of(call, "state", 1), 0, 1), fetch(grad_state_rows, 0, 1)
            zero, one, kept = filled_like(attack, 0), filled_like(attack, 1), filled_like(attack, 1)
            for begin in range((length - 1) // _TILE * _TILE, -1, -_TILE):
                samples = least(_TILE, length - begin)
                x_tile = fetch(x_rows, begin, samples)
                grad_y_tile = fetch(grad_y_rows, begin, samples)
                y_tile = fetch_with_past(y_rows, begin, samples, past, 1)
                grad_x_tile, attack_sum, release_sum = target(grad_x_rows, begin), zero, zero
                end_tails(later, 0, 1, grad_y_tile, samples * (begin + samples < length), peaks)
                grad = load(later, 0, 1)
                for n in range(samples - 1, -1, -1):
                    now, previous = load(x_tile, n, 1), load(y_tile, n - 1, 1)
                    grad = kept * grad + load(grad_y_tile, n, 1)
                    coefficient = where_less(now, previous, attack, release)
                    kept, grad_coefficient = one - coefficient, grad * (now - previous)
                    store(grad_x_tile, n, coefficient * grad)
                    attack_sum = attack_sum + where_less(now, previous, grad_coefficient, zero)
                    release_sum = release_sum + where_less(now, previous, zero, grad_coefficient)
                store(later, 0, grad)
                deliver(grad_x_rows, begin, samples)
                store(single, 0, attack_sum)
                accumulate(rows_of(call, "grad_b", single), 0, want_b, end - row)
                store(single, 0, release_sum)
                accumulate(rows_of(call, "grad_a", single), 0, want_a, end - row)
            store(later, 0, kept * load(later, 0, 1))
            deliver(grad_state_rows, 0, 1)

    return kernel
