"""`forward`, `fir` and `iir` and their adjoints, compiled for one order, with it in registers.

One kernel serves all three filters: `taps` is the width of `b` and `poles` that of `a`, and
either may be 0. It filters `lanes` batch rows at once, a tile of samples at a time, and within
a tile one segment at a time: the samples that lie between the same two coefficient rows.
"""

from typing import Any

from allpole_backends.numba._coefficients import (
    MAX_TILE_SAMPLES,
    RAMPS,
    ROWS,
    deliver_planes,
    fetch_planes,
    fetch_ramps,
    sum_ramps,
)
from allpole_backends.numba._compile import Kernel, subroutine
from allpole_backends.numba._layout import GRAD_A, GRAD_B, INNER_STEPS, A, B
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
    lone_row,
    rows_of,
    target,
)
from allpole_backends.numba._sums import sum_segment
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import (
    advanced,
    load,
    load_backwards,
    load_row,
    on_stack,
    prefetch,
    store,
    tile_of,
    window,
)
from allpole_backends.numba.vectors._registers import (
    add_products,
    conjugated,
    empty_sum,
    filled_like,
    joined,
    negated,
    part,
    pushed,
    scaled,
)
from allpole_backends.numba.vectors._routines import least, most

NAME, MAX_ORDER = "unrolled", 32
_TILE_COEFFICIENTS = 512
_REGISTERS = 14


def _tile_samples(lanes: int, width: int, per_sample: bool) -> int:
    """Interleaved coefficients should fit in the first-level cache, and a tile span the order."""
    if lanes == 1:
        return MAX_TILE_SAMPLES if width <= 8 else 64
    most = _TILE_COEFFICIENTS * (1 if per_sample else 4)  # At control rate few rows are used.
    return min(max(most // max(width, 1) // 16 * 16, MAX_ORDER), MAX_TILE_SAMPLES)


def _source_constants(source: int, taps: int, poles: int, linear: bool) -> tuple[Any, ...]:
    """Whether rows are read as they lie, whether the loop interpolates, and else how to fetch."""
    if source == RAMPS:
        return False, False, fetch_ramps, max(taps, 1), max(poles, 1)
    return source == ROWS, linear, fetch_planes, 1, 1


def forward(
    lanes: int, taps: int, poles: int, per_sample: bool, linear: bool, source: int
) -> Kernel:
    zeros, has_b = max(taps - 1, 0), taps > 0
    order, tile = zeros + poles, _tile_samples(lanes, taps + poles, per_sample)
    b_space, a_space = (tile + 1) * taps, (tile + 1) * poles
    is_plain, moves, bring, b_side, a_side = _source_constants(source, taps, poles, linear)
    has_ramps = source == RAMPS

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, _ = sizes
        pace = (poles + hop - 1) // hop
        (call, starts), like = begin_call(arrays, layout, lanes, ONWARDS), tile_of(space, lanes)
        past, peaks = on_stack(like, order), on_stack(like, 1)
        x_rows, y_rows = rows_of(call, "x", tile), rows_of(call, "y", tile)
        b_rows, a_rows = rows_of(call, "b", b_space), rows_of(call, "a", a_space)
        b_form = tile_of(space, b_side), taps, layout[INNER_STEPS + B], hop, frames, linear
        a_form = tile_of(space, a_side), poles, layout[INNER_STEPS + A], hop, frames, linear

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            copy_in(past, rows_of(call, "state", past), 0, order)
            for begin in range(0, length, tile):
                samples = least(tile, length - begin)
                frame = begin // hop
                last = least((begin + samples - 1) // hop + linear, frames - 1) - frame
                x_tile, y_tile = fetch(x_rows, begin, samples), target(y_rows, begin)
                if is_plain:
                    b_tile = fetch(b_rows, frame * taps, (last + 1) * taps)
                    a_tile = fetch(a_rows, frame * poles, (last + 1) * poles)
                else:
                    b_tile = bring(b_rows, b_form, begin, samples)
                    a_tile = bring(a_rows, a_form, begin, samples)
                end_tails(past, zeros, poles, x_tile, samples * (begin > 0), peaks)

                inputs, outputs = load(past, 0, zeros), load(past, zeros, poles)
                k, origin = 0, frame * hop - begin
                while origin < samples:
                    stop = samples if per_sample else least(origin + hop, samples)
                    start = load_row(b_tile, a_tile, k, taps, poles)
                    rise = load_row(b_tile, a_tile, least(k + 1, last), taps, poles) - start
                    for n in range(most(origin, 0), stop):
                        now = load_row(b_tile, a_tile, n, taps, poles) if per_sample else start
                        now = now + scaled(rise, (n - origin) * (1 / hop)) if moves else now
                        b_now, a_now = part(now, 0, taps), part(now, taps, poles)
                        if has_ramps:  # Memory would idle between the tiles' bursts of reading.
                            prefetch(lone_row(call, "a", 1), frame * poles + (tile + n) * pace)
                        value = load(x_tile, n, 1)
                        if has_b:
                            recent, inputs = joined(value, inputs), pushed(value, inputs)
                            value = add_products(empty_sum(value), b_now, recent)
                        value = add_products(value, negated(a_now), outputs)
                        outputs = pushed(value, outputs)
                        store(y_tile, n, value)
                    k, origin = k + 1, stop
                store(past, 0, joined(inputs, outputs))
                deliver(y_rows, begin, samples)
            if is_wanted(call, "carried"):
                copy_out(rows_of(call, "carried", past), 0, order)

    return kernel


@subroutine
def _add(sums: Any, past: Any, grad: Any, weight: float, linear: bool) -> Any:
    """Add a sample's products to a segment's sum, and to the next row's share of that sum."""
    (total, share), past = sums, conjugated(past)
    return total + past * grad, share + past * scaled(grad, weight) if linear else share


def adjoint(
    lanes: int, taps: int, poles: int, per_sample: bool, linear: bool, source: int, summed: bool
) -> Kernel:
    """The transposed form: sample `n` hands its gradient back to the samples that it read.

    So it needs only row `n` of the coefficients. If `summed`, their gradients are added to the
    output arrays, and else they overwrite them.
    """
    zeros, has_b, width = max(taps - 1, 0), taps > 0, taps + poles
    order, tile = zeros + poles, _tile_samples(lanes, width, per_sample)
    b_space, a_space, with_past = (tile + 1) * taps, (tile + 1) * poles, tile + order
    # Where one loop would run out of registers, the sums get loops of their own.
    is_crowded = order + 2 * width * (1 + linear) > _REGISTERS
    sums_later = is_crowded and not per_sample and (linear or lanes > 1)
    in_place = source == ROWS and not summed
    sums_now = not (per_sample or sums_later)
    is_plain, moves, bring, b_side, a_side = _source_constants(source, taps, poles, linear)
    has_ramps = source == RAMPS

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, _ = sizes
        pace = (poles + hop - 1) // hop
        (call, starts), like = begin_call(arrays, layout, lanes, BACKWARDS), tile_of(space, lanes)
        want_b = taps > 0 and is_wanted(call, "grad_b")
        want_a = poles > 0 and is_wanted(call, "grad_a")
        x_rows, y_rows = rows_of(call, "x", with_past), rows_of(call, "y", with_past)
        b_rows, a_rows = rows_of(call, "b", b_space), rows_of(call, "a", a_space)
        b_form = tile_of(space, b_side), taps, layout[INNER_STEPS + B], hop, frames, linear
        a_form = tile_of(space, a_side), poles, layout[INNER_STEPS + A], hop, frames, linear
        state_rows, grad_state_rows = (
            rows_of(call, "state", order),
            rows_of(call, "carried", order),
        )
        grad_y_rows, grad_x_rows = (
            rows_of(call, "grad_y", with_past),
            rows_of(call, "grad_x", tile),
        )
        grad_b_tile, grad_a_tile = on_stack(like, b_space), on_stack(like, a_space)
        grad_b_rows = rows_of(call, "grad_b", grad_b_tile)
        grad_a_rows = rows_of(call, "grad_a", grad_a_tile)
        silence, spare, peaks = on_stack(like, width), on_stack(like, tile), on_stack(like, 1)
        store(silence, 0, filled_like(load(silence, 0, width), 0))
        b_none, a_none = window(silence, taps, taps), window(silence, poles, poles)

        for row in range(first, end, lanes):
            locate(starts, layout, row, end)
            past = fetch(state_rows, 0, order)
            # The gradients gathered so far for the inputs and the outputs from this sample back.
            # Between segments they rest in memory, which leaves the loop all of the registers.
            later = fetch(grad_state_rows, 0, order)
            for begin in range((length - 1) // tile * tile, -1, -tile):
                samples = least(tile, length - begin)
                frame = begin // hop
                last = least((begin + samples - 1) // hop + linear, frames - 1) - frame
                grad_y_tile = fetch_with_past(grad_y_rows, begin, samples, silence, poles)
                if begin + samples == length:
                    newest = load_backwards(grad_y_tile, samples, poles)
                    store(later, zeros, load(later, zeros, poles) + newest)
                end_tails(
                    later, zeros, poles, grad_y_tile, samples * (begin + samples < length), peaks
                )
                if is_plain:
                    b_tile = fetch(b_rows, frame * taps, (last + 1) * taps)
                    a_tile = fetch(a_rows, frame * poles, (last + 1) * poles)
                else:
                    b_tile = bring(b_rows, b_form, begin, samples)
                    a_tile = bring(a_rows, a_form, begin, samples)
                x_tile = y_tile = grad_y_tile
                if want_b:
                    x_tile = fetch_with_past(x_rows, begin, samples, past, zeros)
                if want_a:
                    past_outputs = advanced(past, zeros * lanes)
                    y_tile = fetch_with_past(y_rows, begin, samples, past_outputs, poles)
                grad_x_tile = target(grad_x_rows, begin)
                grads = spare if has_b else grad_x_tile
                if in_place:
                    grad_b_tile = target(grad_b_rows, frame * taps)
                    grad_a_tile = target(grad_a_rows, frame * poles)

                b_later, a_later = b_none, a_none
                k = 0 if per_sample else (begin + samples - 1) // hop - frame
                stop = samples
                while k >= 0:
                    origin = (frame + k) * hop - begin
                    start = load_row(b_tile, a_tile, k, taps, poles)
                    rise = load_row(b_tile, a_tile, least(k + 1, last), taps, poles) - start
                    step = 1 / hop if linear and k < last else 0.0
                    b_sums, a_sums = (b_none, b_none), (a_none, a_none)
                    inputs, outputs = load(later, 0, zeros), load(later, zeros, poles)
                    for n in range(stop - 1, most(origin, 0) - 1, -1):
                        now = load_row(b_tile, a_tile, n, taps, poles) if per_sample else start
                        weight = (n - origin) * step
                        now = now + scaled(rise, weight) if moves else now
                        b_now, a_now = part(now, 0, taps), part(now, taps, poles)
                        if has_ramps:
                            prefetch(lone_row(call, "a", 1), frame * poles + (n - tile) * pace)
                            prefetch(lone_row(call, "grad_a", 1), frame * poles + (n - tile) * pace)
                        # grad_y joins at the far end, which keeps it off the serial path.
                        pending = joined(outputs, load(grad_y_tile, n - poles, 1))
                        grad = part(pending, 0, 1)
                        outputs = part(pending, 1, poles) - conjugated(a_now) * grad
                        if has_b:
                            spread = joined(inputs, empty_sum(grad)) + conjugated(b_now) * grad
                            inputs = part(spread, 1, zeros)
                            store(grad_x_tile, n, part(spread, 0, 1))
                        else:
                            store(grad_x_tile, n, grad)
                        if per_sample and want_b:
                            x_past = conjugated(window(x_tile, n + 1, taps))
                            store(grad_b_tile, n * taps, x_past * grad)
                        if per_sample and want_a:
                            y_past = conjugated(window(y_tile, n, poles))
                            store(grad_a_tile, n * poles, y_past * negated(grad))
                        if sums_later and has_b:
                            store(grads, n, grad)
                        if sums_now and want_b:
                            b_sums = _add(b_sums, window(x_tile, n + 1, taps), grad, weight, linear)
                        if sums_now and want_a:
                            a_sums = _add(a_sums, window(y_tile, n, poles), grad, weight, linear)
                    store(later, 0, joined(inputs, outputs))
                    span = most(origin, 0), stop, origin
                    if sums_later and has_b and want_b:
                        b_sums = sum_segment(b_none, grads, advanced(x_tile, lanes), span, step)
                    if sums_later and want_a:
                        a_sums = sum_segment(a_none, grads, y_tile, span, step)
                    if not per_sample:
                        # A segment's sum is split between the rows at its two ends.
                        (b_sum, b_share), (a_sum, a_share) = b_sums, a_sums
                        store(grad_b_tile, (k + 1) * taps, b_later + b_share)
                        store(grad_a_tile, (k + 1) * poles, a_later - a_share)
                        b_later, a_later = b_sum - b_share, a_share - a_sum
                    k, stop = k - 1, origin
                if not per_sample:
                    store(grad_b_tile, 0, b_later)
                    store(grad_a_tile, 0, a_later)

                deliver(grad_x_rows, begin, samples)
                b_count, a_count = (last + 1) * taps * want_b, (last + 1) * poles * want_a
                if has_ramps:
                    sum_ramps(grad_b_tile, b_form, begin, samples * want_b)
                    sum_ramps(grad_a_tile, a_form, begin, samples * want_a)
                if summed:
                    accumulate(grad_b_rows, frame * taps, b_count, end - row)
                    accumulate(grad_a_rows, frame * poles, a_count, end - row)
                elif in_place:
                    deliver(grad_b_rows, frame * taps, b_count)
                    deliver(grad_a_rows, frame * poles, a_count)
                else:
                    steps = advanced(layout, INNER_STEPS)
                    deliver_planes(grad_b_rows, b_form, steps[GRAD_B], begin, samples * want_b)
                    deliver_planes(grad_a_rows, a_form, steps[GRAD_A], begin, samples * want_a)
            deliver(grad_state_rows, 0, order)

    return kernel
