"""`forward` and its adjoint at high orders, for interleaved rows that are not at sample rate.

The past no longer fits in registers, so it lies in a tile, in time order, and the taps are taken
four at a time. The order is not compiled in. Tiles and segments are those of `_unrolled`.
"""

from typing import Any

from allpole_backends.numba._compile import Kernel, keep_small, subroutine
from allpole_backends.numba._rows import (
    BACKWARDS,
    ONWARDS,
    Rows,
    accumulate,
    begin_call,
    copy_out,
    deliver,
    fetch,
    fetch_with_past,
    is_wanted,
    locate,
    rows_of,
)
from allpole_backends.numba._sums import sum_segment
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import (
    advanced,
    lanes_of,
    load,
    load_backwards,
    on_stack,
    store,
    store_backwards,
    tile_of,
)
from allpole_backends.numba.vectors._registers import (
    add_products,
    conjugated,
    filled_like,
    negated,
    part,
    scaled,
)
from allpole_backends.numba.vectors._routines import Value, emit, least, most, routine, steps, where

NAME, MIN_ORDER = "blocked", 12
_TILE = 256


def count_space(length: int, hop: int, frames: int, order: int) -> int:
    return 9 * order + 2 * max(_TILE, order)


@routine
def _fetch_ramp(a_rows: Rows, rises: Value, frame: Value, moves: Value, order: Value) -> None:
    """Leave a frame's row in the scratch tile, and its distance from the next row in `rises`."""
    following = where(moves, order, 0)
    rows = emit(fetch, a_rows, frame * order, order + following).entries()
    for tap in steps(order):
        rises.entries()[tap] = rows[following + tap] - rows[tap]


@routine
def _mirror(target: Value, source: Value, count: Value) -> None:
    """Copy entries in reverse, between a state and a stretch of time."""
    for index in steps(count):
        target.entries()[index] = source.entries()[count - 1 - index]


@subroutine
def _between(starts: Any, rises: Any, weight: float, linear: bool) -> Any:
    return starts + scaled(rises, weight) if linear else starts


def forward(lanes: int, linear: bool) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, order = sizes
        (call, starts), past = begin_call(arrays, layout, lanes, ONWARDS), tile_of(space, lanes)
        peaks, whole = on_stack(past, 1), order // 4 * 4
        row_tile, rises = advanced(past, order * lanes), advanced(past, 3 * order * lanes)
        line, tile = advanced(past, 4 * order * lanes), advanced(past, 5 * order * lanes)
        x_rows, y_rows = rows_of(call, "x", tile), rows_of(call, "y", tile)
        a_rows, state_rows = rows_of(call, "a", row_tile), rows_of(call, "state", past)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            fetch(state_rows, 0, order)
            for begin in range(0, length, _TILE):
                samples = least(_TILE, length - begin)
                end_tails(
                    past, 0, order, fetch(x_rows, begin, samples), samples * (begin > 0), peaks
                )
                _mirror(line, past, order)
                for frame in range(begin // hop, (begin + samples - 1) // hop + 1):
                    _fetch_ramp(a_rows, rises, frame, linear and frame + 1 < frames, order)
                    origin = frame * hop - begin
                    for n in range(most(origin, 0), least(origin + hop, samples)):
                        weight, value = (n - origin) * (1 / hop), load(tile, n, 1)
                        for i in range(whole, order):
                            one = _between(load(row_tile, i, 1), load(rises, i, 1), weight, linear)
                            value = value - one * load(tile, n - 1 - i, 1)
                        sums = filled_like(load(rises, 0, 4), 0)
                        # The newest taps come last, so that the others need not wait for them.
                        for i in range(whole - 4, 0, -4):
                            four = _between(load(row_tile, i, 4), load(rises, i, 4), weight, linear)
                            sums = sums + four * load_backwards(tile, n - i, 4)
                        pairs = part(sums, 0, 2) + part(sums, 2, 2)
                        value = value - part(pairs, 0, 1) - part(pairs, 1, 1)
                        four = _between(load(row_tile, 0, 4), load(rises, 0, 4), weight, linear)
                        newest = load_backwards(tile, n, 4)
                        store(tile, n, add_products(value, negated(four), newest))
                deliver(y_rows, begin, samples)
                _mirror(past, advanced(line, samples * lanes), order)
            if is_wanted(call, "carried"):
                copy_out(rows_of(call, "carried", past), 0, order)

    return kernel


@subroutine
def _correlate(sums: Any, grads: Any, y: Any, span: Any, step: float, order: int) -> None:
    """Store a segment's gradient in its own row of coefficients, and then that in the next row."""
    keep_small()
    zeros = filled_like(load(sums, 0, 4), 0)
    for block in range(0, order, 4):
        tap = least(block, order - 4)  # The last block may repeat a few taps.
        total, share = sum_segment(zeros, grads, advanced(y, -tap * lanes_of(y)), span, step)
        store(sums, tap, share - total)
        store(sums, order + tap, negated(share))


@routine
def _join(line: Value, samples: Value, later: Value, order: Value) -> None:
    """Clear the entries before a tile, and add what later samples handed back to its end."""
    for lag in steps(order):
        line.entries()[lag] = 0
    for lag in steps(order):
        line.entries()[order + samples - 1 - lag] += later.entries()[lag]


def adjoint(lanes: int, linear: bool) -> Kernel:
    """Two passes over each segment: the recursion, and then its dot products with the output."""

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, order = sizes
        (call, starts), past = begin_call(arrays, layout, lanes, BACKWARDS), tile_of(space, lanes)
        size, whole, want_a = most(_TILE, order), order // 4 * 4, is_wanted(call, "grad_a")
        row_tile, rises = advanced(past, order * lanes), advanced(past, 3 * order * lanes)
        later, sums = advanced(past, 4 * order * lanes), advanced(past, 5 * order * lanes)
        line, tile = advanced(past, 7 * order * lanes), advanced(past, 8 * order * lanes)
        y_rows, peaks = rows_of(call, "y", advanced(tile, size * lanes)), on_stack(past, 1)
        a_rows, grad_a_rows = rows_of(call, "a", row_tile), rows_of(call, "grad_a", sums)
        state_rows, grad_state_rows = (
            rows_of(call, "state", past),
            rows_of(call, "carried", later),
        )
        grad_y_rows, grad_x_rows = (rows_of(call, "grad_y", tile), rows_of(call, "grad_x", tile))

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            fetch(state_rows, 0, order)
            fetch(grad_state_rows, 0, order)
            for begin in range((length - 1) // size * size, -1, -size):
                samples = least(size, length - begin)
                y_tile = fetch(grad_y_rows, begin, samples)
                end_tails(later, 0, order, tile, samples * (begin + samples < length), peaks)
                _join(line, samples, later, order)
                if want_a:
                    y_tile = fetch_with_past(y_rows, begin, samples, past, order)
                for frame in range((begin + samples - 1) // hop, begin // hop - 1, -1):
                    moves, origin = linear and frame + 1 < frames, frame * hop - begin
                    _fetch_ramp(a_rows, rises, frame, moves, order)
                    span = most(origin, 0), least(origin + hop, samples), origin
                    for n in range(span[1] - 1, span[0] - 1, -1):
                        weight, grad = (n - origin) * (1 / hop), load(tile, n, 1)
                        for i in range(0, whole, 4):
                            four = _between(load(row_tile, i, 4), load(rises, i, 4), weight, linear)
                            gathered = load_backwards(tile, n - i, 4) - conjugated(four) * grad
                            store_backwards(tile, n - i, gathered)
                        for i in range(whole, order):
                            one = _between(load(row_tile, i, 1), load(rises, i, 1), weight, linear)
                            oldest = load(tile, n - 1 - i, 1) - conjugated(one) * grad
                            store(tile, n - 1 - i, oldest)
                    if want_a:
                        _correlate(sums, tile, y_tile, span, moves / hop, order)
                        accumulate(grad_a_rows, frame * order, (1 + moves) * order, end - row)
                deliver(grad_x_rows, begin, samples)
                _mirror(later, line, order)
            deliver(grad_state_rows, 0, order)

    return kernel
