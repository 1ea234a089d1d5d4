"""`svf` and its adjoint. `c` takes the slot of `b`.

Each state moves by a small step, instead of being scaled by a number near 1. That keeps the damping
of a low resonance in single precision, and leaves three operations on the serial path.
"""

from typing import Any

from allpole_backends.numba._coefficients import add_each, fetch_each
from allpole_backends.numba._compile import Kernel, always_inlined
from allpole_backends.numba._rows import (
    BACKWARDS,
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
from allpole_backends.numba.vectors._memory import advanced, load, on_stack, store, tile_of
from allpole_backends.numba.vectors._registers import filled_like, joined, negated, part
from allpole_backends.numba.vectors._routines import least

NAME = "state-variable"
_TILE, _WIDTH = 128, 5
_ROW_SPACE = (_TILE + 1) * _WIDTH


def count_adjoint_space(length: int, *_: int) -> int:
    return 2 * length


@always_inlined
def _integrate(row: Any, x: Any, s1: Any, s2: Any) -> Any:
    """Return `band`, `low` and the next two states."""
    g, k, one = part(row, 0, 1), part(row, 1, 1), filled_like(x, 1)
    scale = one / (one + g * (g + k))
    drive, error = g * scale, x - s2
    twice = drive + drive
    next_s1 = (s1 - twice * (g + k) * s1) + twice * error
    next_s2 = (s2 + twice * s1) + twice * g * error
    band = scale * s1 + drive * error
    return band, (s2 + drive * s1) + drive * g * error, next_s1, next_s2


def forward(lanes: int, linear: bool) -> Kernel:
    row_numbers = _WIDTH * lanes

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, _ = sizes
        (call, starts), like = begin_call(arrays, layout, lanes, ONWARDS), tile_of(space, lanes)
        past, peaks, spare = on_stack(like, 2), on_stack(like, 1), on_stack(like, _ROW_SPACE)
        x_rows, y_rows = rows_of(call, "x", _TILE), rows_of(call, "y", _TILE)
        c_rows, step = rows_of(call, "b", _ROW_SPACE), _WIDTH * (frames > 1)
        form = tile_of(space, row_numbers), _WIDTH, 0, hop, frames, linear

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            copy_in(past, rows_of(call, "state", past), 0, 2)
            for begin in range(0, length, _TILE):
                samples = least(_TILE, length - begin)
                x_tile, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                c_tile = fetch_each(c_rows, spare, form, begin, samples)
                end_tails(past, 0, 2, x_tile, samples * (begin > 0), peaks)
                s1, s2 = load(past, 0, 1), load(past, 1, 1)
                for n in range(samples):
                    c, x = load(c_tile, n * step, _WIDTH), load(x_tile, n, 1)
                    band, low, s1, s2 = _integrate(c, x, s1, s2)
                    store(y_tile, n, part(c, 2, 1) * x + part(c, 3, 1) * band + part(c, 4, 1) * low)
                store(past, 0, joined(s1, s2))
                deliver(y_rows, begin, samples)
            if is_wanted(call, "carried"):
                copy_out(rows_of(call, "carried", past), 0, 2)

    return kernel


def adjoint(lanes: int, linear: bool, summed: bool) -> Kernel:
    """For the gradient in `c`, it first filters again, and keeps `band` and `low` in `space`."""
    row_numbers = _WIDTH * lanes

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, _ = sizes
        (call, starts), like = begin_call(arrays, layout, lanes, BACKWARDS), tile_of(space, lanes)
        past, peaks, spare = on_stack(like, 2), on_stack(like, 1), on_stack(like, _ROW_SPACE)
        x_rows, c_rows = rows_of(call, "x", _TILE), rows_of(call, "b", _ROW_SPACE)
        grad_y_rows, grad_x_rows = rows_of(call, "grad_y", _TILE), rows_of(call, "grad_x", _TILE)
        sums, grad_state_rows = on_stack(like, _ROW_SPACE), rows_of(call, "carried", 2)
        grad_c_rows, want_c = rows_of(call, "grad_b", sums), is_wanted(call, "grad_b")
        form = tile_of(space, row_numbers), _WIDTH, 0, hop, frames, linear
        step = _WIDTH * (frames > 1)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            copy_in(past, rows_of(call, "state", past), 0, 2)
            for begin in range(0, length * want_c, _TILE):
                samples, kept = least(_TILE, length - begin), advanced(like, 2 * lanes * begin)
                x_tile = fetch(x_rows, begin, samples)
                c_tile = fetch_each(c_rows, spare, form, begin, samples)
                end_tails(past, 0, 2, x_tile, samples * (begin > 0), peaks)
                s1, s2 = load(past, 0, 1), load(past, 1, 1)
                for n in range(samples):
                    c, x = load(c_tile, n * step, 2), load(x_tile, n, 1)
                    band, low, s1, s2 = _integrate(c, x, s1, s2)
                    store(kept, 2 * n, joined(band, low))
                store(past, 0, joined(s1, s2))

            later = fetch(grad_state_rows, 0, 2)
            for begin in range((length - 1) // _TILE * _TILE, -1, -_TILE):
                samples, kept = least(_TILE, length - begin), advanced(like, 2 * lanes * begin)
                x_tile = grad_y_tile = fetch(grad_y_rows, begin, samples)
                if want_c:
                    x_tile = fetch(x_rows, begin, samples)
                c_tile = fetch_each(c_rows, spare, form, begin, samples)
                grad_x_tile, grad_c_tile = target(grad_x_rows, begin), sums
                if not summed:
                    grad_c_tile = target(grad_c_rows, begin * _WIDTH)
                end_tails(later, 0, 2, grad_y_tile, samples * (begin + samples < length), peaks)
                u1, u2 = load(later, 0, 1), load(later, 1, 1)
                for n in range(samples - 1, -1, -1):
                    c, grad = load(c_tile, n * step, _WIDTH), load(grad_y_tile, n, 1)
                    g, k, one = part(c, 0, 1), part(c, 1, 1), filled_like(grad, 1)
                    scale = one / (one + g * (g + k))
                    drive, by_band, by_low = g * scale, part(c, 3, 1) * grad, part(c, 4, 1) * grad
                    twice, p = drive + drive, by_low + (u2 + u2)
                    direct = scale * by_band + drive * by_low
                    t = direct + (scale + scale) * u1 + twice * u2
                    store(grad_x_tile, n, part(c, 2, 1) * grad + g * t)
                    if want_c:
                        x, band, low = (
                            load(x_tile, n, 1),
                            load(kept, 2 * n, 1),
                            load(kept, 2 * n + 1, 1),
                        )
                        tuning = joined(
                            p * band + t * (x - low - (g + k) * band), negated(t * g * band)
                        )
                        store(
                            grad_c_tile,
                            n * _WIDTH,
                            joined(tuning, joined(x, joined(band, low)) * grad),
                        )
                    u1, u2 = (
                        (u1 + direct) + twice * (u2 - (g + k) * u1),
                        (u2 + (by_low - g * direct)) - twice * (u1 + g * u2),
                    )
                store(later, 0, joined(u1, u2))
                deliver(grad_x_rows, begin, samples)
                if want_c and summed:
                    add_each(grad_c_rows, form, begin, samples, end - row)
                if want_c and not summed:
                    deliver(grad_c_rows, begin * _WIDTH, samples * _WIDTH)
            deliver(grad_state_rows, 0, 2)

    return kernel
