"""`smooth` and its adjoint. `attack` takes the slot of `b`, and `release` that of `a`."""

from typing import Any

from allpole_backends.numba._compile import Kernel, flush_subnormals, restore_mode
from allpole_backends.numba._layout import GRAD_A, GRAD_B, GRAD_STATE, SLOTS, STATE, A, B, X, Y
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
from allpole_backends.numba.vectors._memory import load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import filled_like, where_less

_TILE = 256
_TILE_WITH_PAST = _TILE + 1


def forward(lanes: int) -> Kernel:
    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (x, attacks, releases, state), (y,) = read, written
        length = sizes[0]
        mode = flush_subnormals()
        like, starts = tile_of(x, lanes), on_stack(tile_of(layout, lanes), SLOTS)
        single = on_stack(like, 1)
        x_rows = rows_of(x, starts, X, on_stack(like, _TILE), ONWARDS)
        y_rows = rows_of(y, starts, Y, on_stack(like, _TILE), ONWARDS)
        attack_rows = rows_of(attacks, starts, B, single, ONWARDS)
        release_rows = rows_of(releases, starts, A, single, ONWARDS)
        state_rows = rows_of(state, starts, STATE, single, ONWARDS)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(attack_rows, 0, 1), 0, 1)
            release = load(fetch(release_rows, 0, 1), 0, 1)
            value, one = load(fetch(state_rows, 0, 1), 0, 1), filled_like(attack, 1)
            for begin in range(0, length, _TILE):
                samples = min(_TILE, length - begin)
                x_tile, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                for n in range(samples):
                    # Computing both outcomes keeps the comparison beside the serial path.
                    now = load(x_tile, n, 1)
                    falling = (one - attack) * value + attack * now
                    rising = (one - release) * value + release * now
                    value = where_less(now, value, falling, rising)
                    store(y_tile, n, value)
                deliver(y_rows, begin, samples)
        restore_mode(mode)

    return kernel


def adjoint(lanes: int) -> Kernel:
    """The gradients of `attack` and `release` are added to their arrays, unless empty."""

    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        grad_y, x, attacks, releases, state, y = read
        grad_x, grad_state, grad_attack, grad_release = written
        length = sizes[0]
        mode = flush_subnormals()
        like, starts = tile_of(x, lanes), on_stack(tile_of(layout, lanes), SLOTS)
        single, wanted = on_stack(like, 1), min(grad_attack.size, 1)
        x_rows = rows_of(x, starts, X, on_stack(like, _TILE), BACKWARDS)
        y_rows = rows_of(y, starts, Y, on_stack(like, _TILE_WITH_PAST), BACKWARDS)
        attack_rows = rows_of(attacks, starts, B, single, BACKWARDS)
        release_rows = rows_of(releases, starts, A, single, BACKWARDS)
        state_rows = rows_of(state, starts, STATE, on_stack(like, 1), BACKWARDS)
        grad_y_rows = rows_of(grad_y, starts, Y, on_stack(like, _TILE), BACKWARDS)
        grad_x_rows = rows_of(grad_x, starts, Y, on_stack(like, _TILE), BACKWARDS)
        grad_state_rows = rows_of(grad_state, starts, GRAD_STATE, single, BACKWARDS)
        grad_attack_rows = rows_of(grad_attack, starts, GRAD_B, single, BACKWARDS)
        grad_release_rows = rows_of(grad_release, starts, GRAD_A, single, BACKWARDS)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(attack_rows, 0, 1), 0, 1)
            release = load(fetch(release_rows, 0, 1), 0, 1)
            past = fetch(state_rows, 0, 1)
            zero = filled_like(attack, 0)
            one = filled_like(attack, 1)
            grad, kept = load(fetch(grad_state_rows, 0, 1), 0, 1), one
            for begin in range((length - 1) // _TILE * _TILE, -1, -_TILE):
                samples = min(_TILE, length - begin)
                x_tile = fetch(x_rows, begin, samples)
                grad_y_tile = fetch(grad_y_rows, begin, samples)
                y_tile = fetch_with_past(y_rows, begin, samples, past, 1)
                grad_x_tile, attack_sum, release_sum = target(grad_x_rows, begin), zero, zero
                for n in range(samples - 1, -1, -1):
                    now, previous = load(x_tile, n, 1), load(y_tile, n - 1, 1)
                    grad = kept * grad + load(grad_y_tile, n, 1)
                    coefficient = where_less(now, previous, attack, release)
                    kept, grad_coefficient = one - coefficient, grad * (now - previous)
                    store(grad_x_tile, n, coefficient * grad)
                    attack_sum = attack_sum + where_less(now, previous, grad_coefficient, zero)
                    release_sum = release_sum + where_less(now, previous, zero, grad_coefficient)
                deliver(grad_x_rows, begin, samples)
                store(single, 0, attack_sum)
                accumulate(grad_attack_rows, 0, wanted, end - row)
                store(single, 0, release_sum)
                accumulate(grad_release_rows, 0, wanted, end - row)
            store(target(grad_state_rows, 0), 0, kept * grad)
            deliver(grad_state_rows, 0, 1)
        restore_mode(mode)

    return kernel
