"""`smooth` and its adjoint. `attack` takes the slot of `b`, and `release` that of `a`."""

from typing import Any

from allpole_backends.numba._compile import Kernel
from allpole_backends.numba._layout import (
    CARRIED,
    GRAD_A,
    GRAD_B,
    GRAD_X,
    GRAD_Y,
    SLOTS,
    STATE,
    A,
    B,
    X,
    Y,
)
from allpole_backends.numba._rows import (
    BACKWARDS,
    ONWARDS,
    accumulate,
    deliver,
    fetch,
    fetch_with_past,
    locate,
    rows_of,
    target,
)
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import is_given, load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import filled_like, where_less

NAME = "smoothing"
_TILE = 256
_TILE_WITH_PAST = _TILE + 1


def forward(lanes: int) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length = sizes[0]
        like, starts = tile_of(space, lanes), on_stack(tile_of(layout, lanes), SLOTS)
        call, past, peaks = (arrays, layout, starts, ONWARDS), on_stack(like, 1), on_stack(like, 1)
        x_rows, y_rows = rows_of(call, X, _TILE), rows_of(call, Y, _TILE)
        attack_rows, release_rows = rows_of(call, B, 1), rows_of(call, A, 1)
        state_rows, carried_rows = rows_of(call, STATE, past), rows_of(call, CARRIED, past)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(attack_rows, 0, 1), 0, 1)
            release, one = load(fetch(release_rows, 0, 1), 0, 1), filled_like(attack, 1)
            store(past, 0, load(fetch(state_rows, 0, 1), 0, 1))
            for begin in range(0, length, _TILE):
                samples = min(_TILE, length - begin)
                x_tile, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                end_tails(past, 1, x_tile, samples, peaks, begin == 0)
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
            if is_given(arrays[CARRIED]):
                store(target(carried_rows, 0), 0, load(past, 0, 1))
                deliver(carried_rows, 0, 1)

    return kernel


def adjoint(lanes: int) -> Kernel:
    """The gradients of `attack` and `release` are added to their arrays."""

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length = sizes[0]
        want_b, want_a = int(is_given(arrays[GRAD_B])), int(is_given(arrays[GRAD_A]))
        like, starts = tile_of(space, lanes), on_stack(tile_of(layout, lanes), SLOTS)
        call = arrays, layout, starts, BACKWARDS
        single, peaks = on_stack(like, 1), on_stack(like, 1)
        x_rows, y_rows = rows_of(call, X, _TILE), rows_of(call, Y, _TILE_WITH_PAST)
        attack_rows, release_rows = rows_of(call, B, 1), rows_of(call, A, 1)
        state_rows, grad_state_rows = rows_of(call, STATE, 1), rows_of(call, CARRIED, 1)
        grad_y_rows, grad_x_rows = rows_of(call, GRAD_Y, _TILE), rows_of(call, GRAD_X, _TILE)
        grad_attack_rows = rows_of(call, GRAD_B, single)
        grad_release_rows = rows_of(call, GRAD_A, single)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(attack_rows, 0, 1), 0, 1)
            release = load(fetch(release_rows, 0, 1), 0, 1)
            past = fetch(state_rows, 0, 1)
            zero = filled_like(attack, 0)
            one = filled_like(attack, 1)
            later, kept = fetch(grad_state_rows, 0, 1), one
            for begin in range((length - 1) // _TILE * _TILE, -1, -_TILE):
                samples = min(_TILE, length - begin)
                x_tile = fetch(x_rows, begin, samples)
                grad_y_tile = fetch(grad_y_rows, begin, samples)
                y_tile = fetch_with_past(y_rows, begin, samples, past, 1)
                grad_x_tile, attack_sum, release_sum = target(grad_x_rows, begin), zero, zero
                end_tails(later, 1, grad_y_tile, samples, peaks, begin + samples == length)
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
                accumulate(grad_attack_rows, 0, want_b, end - row)
                store(single, 0, release_sum)
                accumulate(grad_release_rows, 0, want_a, end - row)
            store(later, 0, kept * load(later, 0, 1))
            deliver(grad_state_rows, 0, 1)

    return kernel
