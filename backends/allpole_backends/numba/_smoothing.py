"""`smooth` and its adjoint. `attack` takes the slot of `b`, and `release` that of `a`."""

from typing import Any

from allpole_backends.numba._compile import Kernel, flush_subnormals, restore_mode
from allpole_backends.numba._layout import GRAD_STATE, SLOTS, STATE, A, B, X, Y
from allpole_backends.numba._rows import (
    accumulate,
    deliver,
    fetch,
    fetch_with_past,
    locate,
    target,
)
from allpole_backends.numba.vectors._memory import advanced, load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import filled_like, where_less

_TILE = 256
_TILE_WITH_PAST = _TILE + 1


def forward(lanes: int) -> Kernel:
    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        (x, attacks, releases, state), (y,) = read, written
        length = sizes[0]
        mode = flush_subnormals()
        like = tile_of(x, lanes)
        starts, single = on_stack(tile_of(layout, lanes), SLOTS), on_stack(like, 1)
        x_rows = like, advanced(starts, X * lanes), on_stack(like, _TILE)
        y_rows = tile_of(y, lanes), advanced(starts, Y * lanes), on_stack(like, _TILE)
        attack_rows = tile_of(attacks, lanes), advanced(starts, B * lanes), single
        release_rows = tile_of(releases, lanes), advanced(starts, A * lanes), single
        state_rows = tile_of(state, lanes), advanced(starts, STATE * lanes), single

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
    """The gradients of `attack` and `release` are added to their arrays."""

    def kernel(read: Any, written: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        grad_y, x, attacks, releases, state, y = read
        grad_x, grad_state, grad_attack, grad_release = written
        length = sizes[0]
        mode = flush_subnormals()
        like = tile_of(x, lanes)
        starts, single = on_stack(tile_of(layout, lanes), SLOTS), on_stack(like, 1)
        y_starts, own_starts = advanced(starts, Y * lanes), advanced(starts, GRAD_STATE * lanes)
        x_rows = like, advanced(starts, X * lanes), on_stack(like, _TILE)
        y_rows = tile_of(y, lanes), y_starts, on_stack(like, _TILE_WITH_PAST)
        attack_rows = tile_of(attacks, lanes), advanced(starts, B * lanes), single
        release_rows = tile_of(releases, lanes), advanced(starts, A * lanes), single
        state_rows = tile_of(state, lanes), advanced(starts, STATE * lanes), on_stack(like, 1)
        grad_y_rows = tile_of(grad_y, lanes), y_starts, on_stack(like, _TILE)
        grad_x_rows = tile_of(grad_x, lanes), y_starts, on_stack(like, _TILE)
        grad_state_rows = tile_of(grad_state, lanes), own_starts, single

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            attack = load(fetch(attack_rows, 0, 1), 0, 1)
            release = load(fetch(release_rows, 0, 1), 0, 1)
            past = fetch(state_rows, 0, 1)
            zero = filled_like(attack, 0)
            one = filled_like(attack, 1)
            grad, kept = zero, zero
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
                accumulate((tile_of(grad_attack, lanes), own_starts, single), 0, 1, end - row)
                store(single, 0, release_sum)
                accumulate((tile_of(grad_release, lanes), own_starts, single), 0, 1, end - row)
            store(target(grad_state_rows, 0), 0, kept * grad)
            deliver(grad_state_rows, 0, 1)
        restore_mode(mode)

    return kernel
