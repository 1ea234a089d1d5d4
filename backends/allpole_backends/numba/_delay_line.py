"""`delay` and `comb` and their adjoints. `delay` is the kernel with no `taps`.

The signal that the delay reads is its own delay line, so nothing grows with the delay. A *line* is
`(signal, past, size, shortest, longest)`: that signal, the `size` samples before it with the newest
first, and the range of delays that are read. In the loop of `comb`, `v` is the delayed output
and `w` is what its filter makes of that. They lie in `space`, each behind its part of the state.
"""

from typing import Any

import numpy as np

from allpole_backends.numba._coefficients import add_each, fetch_each
from allpole_backends.numba._compile import Kernel, always_inlined, subroutine
from allpole_backends.numba._rows import (
    BACKWARDS,
    ONWARDS,
    begin_call,
    is_wanted,
    locate,
    lone_row,
    rows_of,
)
from allpole_backends.numba.vectors._memory import advanced, on_stack, rounded, tile_of
from allpole_backends.numba.vectors._routines import least

NAME, MAX_ORDER = "delay line", 32
_TILE = 256


def count_space(*_: int) -> int:
    return 2 * (_TILE + MAX_ORDER)


def count_adjoint_space(length: int, *_: int) -> int:
    return 2 * (length + MAX_ORDER)


@subroutine
def _aim(taps: Any, line: Any, delays: Any, step: int, begin: int, count: int) -> None:
    """Find the newer sample that each of a tile's delays reads, and the fraction beyond it.

    A delay out of range reads at the range's end, and one of NaN also spoils its fraction.
    """
    (places, fractions), shortest, longest = (
        taps,
        rounded(delays, line[3]),
        rounded(delays, line[4]),
    )
    for n in range(count if step else 1):
        delay = delays[n].real
        held = delay if delay > shortest else shortest
        whole = np.floor(held if held < longest else longest)
        places[n] = begin + n - int(whole)
        fractions[n] = delay - np.floor(delay)
    for n in range(1, 1 if step else count):
        places[n], fractions[n] = places[0] + n, fractions[0]


@subroutine
def _at(line: Any, n: int) -> Any:
    if n >= 0:
        return line[0][n]
    return line[1][-1 - n] if -1 - n < line[2] else rounded(line[0], 0.0)


@subroutine
def _add_at(line: Any, n: int, value: Any) -> None:
    if n >= 0:
        line[0][n] += value
    elif -1 - n < line[2]:
        line[1][-1 - n] += value


@always_inlined
def _weights(fractions: Any, n: int, cubic: bool) -> Any:
    """Return the weights of four samples, the newest first, and then their derivatives."""
    f, one, half = fractions[n].real, rounded(fractions, 1.0), rounded(fractions, 0.5)
    if not cubic:
        return (f, one - f, f, f), (f, -one, one, f)
    sixth, two, square = rounded(fractions, 1 / 6), one + one, f * f * half
    inner, outer, thrice = (
        f * (f - one) * sixth,
        (f + one) * (f - two) * half,
        two * square + square,
    )
    weights = inner * (two - f), outer * (f - one), -outer * f, inner * (f + one)
    return weights, (
        f - square - two * sixth,
        thrice - two * f - half,
        one + f - thrice,
        square - sixth,
    )


@always_inlined
def _read(line: Any, n: int, weights: Any, cubic: bool) -> Any:
    """Weigh the samples `n` and `n - 1`, and for a cubic those on either side of them."""
    if n >= 2:
        total = weights[1] * line[0][n] + weights[2] * line[0][n - 1]
        return (
            total + (weights[0] * line[0][n + 1] + weights[3] * line[0][n - 2]) if cubic else total
        )
    total = weights[1] * _at(line, n) + weights[2] * _at(line, n - 1)
    return (
        total + (weights[0] * _at(line, n + 1) + weights[3] * _at(line, n - 2)) if cubic else total
    )


@always_inlined
def _spread(line: Any, n: int, weights: Any, cubic: bool, grad: Any) -> None:
    """The transpose of `_read`."""
    if n >= 2:
        for tap in range(1 - cubic, 3 + cubic):
            line[0][n + 1 - tap] += weights[tap] * grad
    else:
        for tap in range(1 - cubic, 3 + cubic):
            _add_at(line, n + 1 - tap, weights[tap] * grad)


@always_inlined
def _filter(v: Any, w: Any, b: Any, a: Any, taps: int, poles: int) -> None:
    """Write `w[0]`, from `v[0]` and the samples before both."""
    total = b[0] * v[0]
    for k in range(1, taps):
        total += b[k] * v[-k]
    for i in range(poles - 1, -1, -1):
        total -= a[i] * w[-1 - i]
    w[0] = total


@subroutine
def _lead_in(signal: Any, state: Any, count: int) -> None:
    for lag in range(count):
        signal[-1 - lag] = state[lag]


@subroutine
def _hand_on(state: Any, signal: Any, count: int) -> None:
    """The inverse of `_lead_in`."""
    for lag in range(count):
        state[lag] = signal[-1 - lag]


@subroutine
def _form(like: Any, width: int, sizes: Any, frames: int, linear: bool) -> Any:
    return like, width, 0, sizes[1] if frames > 1 else sizes[0], frames, linear


def forward(lanes: int, taps: int, poles: int, cubic: bool, linear: bool) -> Kernel:
    zeros, source, shortest = max(taps - 1, 0), "y" if taps else "x", float((taps > 0) + cubic)
    b_side, a_side = max(taps, 1), max(poles, 1)
    b_space, a_space = _TILE * taps, _TILE * poles

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, state_size, b_frames, a_frames, frames = sizes
        (call, starts), size = begin_call(arrays, layout, 1, ONWARDS), state_size - zeros - poles
        b_spare, a_spare = on_stack(space, b_space), on_stack(space, a_space)
        b_rows, a_rows = rows_of(call, "b", b_spare), rows_of(call, "a", a_spare)
        spare = on_stack(space, _TILE)
        rows, form = rows_of(call, "samples", spare), _form(space, 1, sizes, frames, linear)
        b_form = _form(tile_of(space, b_side), taps, sizes, b_frames, linear)
        a_form = _form(tile_of(space, a_side), poles, sizes, a_frames, linear)
        places, fractions = on_stack(layout, _TILE), on_stack(space, _TILE)
        b_step, a_step, step = taps * (b_frames > 1), poles * (a_frames > 1), int(frames > 1)
        v, w = advanced(space, zeros), advanced(space, zeros + _TILE + poles)

        for row in range(first, end):
            locate(starts, layout, row, end)
            x, y, state = lone_row(call, "x", 1), lone_row(call, "y", 1), lone_row(call, "state", 1)
            line = lone_row(call, source, 1), state, size, shortest, 2.0 * (length + size + 2)
            _lead_in(v, advanced(state, size), zeros)
            _lead_in(w, advanced(state, size + zeros), poles)
            for begin in range(0, length, _TILE):
                count = least(_TILE, length - begin)
                _aim(
                    (places, fractions),
                    line,
                    fetch_each(rows, spare, form, begin, count),
                    step,
                    begin,
                    count,
                )
                b = fetch_each(b_rows, b_spare, b_form, begin, count)
                a = fetch_each(a_rows, a_spare, a_form, begin, count)
                for n in range(count):
                    v[n] = _read(line, places[n], _weights(fractions, n, cubic)[0], cubic)
                    if taps:
                        b_now, a_now = advanced(b, n * b_step), advanced(a, n * a_step)
                        _filter(advanced(v, n), advanced(w, n), b_now, a_now, taps, poles)
                    y[begin + n] = x[begin + n] + w[n] if taps else v[n]
                for lag in range(-zeros, 0):
                    v[lag] = v[count + lag]
                for lag in range(-poles, 0):
                    w[lag] = w[count + lag]
            if is_wanted(call, "carried"):
                carried = lone_row(call, "carried", 1)
                for lag in range(size):
                    carried[lag] = _at(line, length - 1 - lag)
                _hand_on(advanced(carried, size), v, zeros)
                _hand_on(advanced(carried, size + zeros), w, poles)

    return kernel


def adjoint(lanes: int, taps: int, poles: int, cubic: bool, linear: bool) -> Kernel:
    """The coefficients' gradients are added to their arrays."""
    zeros, source, shortest = max(taps - 1, 0), "y" if taps else "x", float((taps > 0) + cubic)
    b_side, a_side, with_next = max(taps, 1), max(poles, 1), _TILE + 1
    b_space, a_space = with_next * taps, with_next * poles

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, state_size, b_frames, a_frames, frames = sizes
        (call, starts), size = begin_call(arrays, layout, 1, BACKWARDS), state_size - zeros - poles
        b_spare, a_spare = on_stack(space, b_space), on_stack(space, a_space)
        b_rows, a_rows = rows_of(call, "b", b_spare), rows_of(call, "a", a_spare)
        spare, grad_b, grad_a = (
            on_stack(space, _TILE),
            on_stack(space, b_space),
            on_stack(space, a_space),
        )
        rows, form = rows_of(call, "samples", spare), _form(space, 1, sizes, frames, linear)
        b_form = _form(tile_of(space, b_side), taps, sizes, b_frames, linear)
        a_form = _form(tile_of(space, a_side), poles, sizes, a_frames, linear)
        places, fractions = on_stack(layout, _TILE), on_stack(space, _TILE)
        b_step, a_step, step = taps * (b_frames > 1), poles * (a_frames > 1), int(frames > 1)
        want_b, want_a = (
            taps > 0 and is_wanted(call, "grad_b"),
            poles > 0 and is_wanted(call, "grad_a"),
        )
        want_samples, grad_samples = is_wanted(call, "grad_samples"), on_stack(space, with_next)
        # Without a past, `v` is read again along with its slope, and needs no pass of its own.
        reads, needs_past = want_samples or want_b, (want_b and zeros > 0) or want_a
        v = advanced(space, zeros)
        w = advanced(v, length + poles)
        # What later samples have handed back to `v` and `w`, from this sample back.
        for_v, for_w = on_stack(space, zeros), on_stack(space, poles)

        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y, grad_x = lone_row(call, "grad_y", 1), lone_row(call, "grad_x", 1)
            state, carried = lone_row(call, "state", 1), lone_row(call, "carried", 1)
            line = lone_row(call, source, 1), state, size, shortest, 2.0 * (length + size + 2)
            _lead_in(v, advanced(state, size), zeros)
            _lead_in(w, advanced(state, size + zeros), poles)
            for begin in range(0, length * needs_past, _TILE):
                count = least(_TILE, length - begin)
                _aim(
                    (places, fractions),
                    line,
                    fetch_each(rows, spare, form, begin, count),
                    step,
                    begin,
                    count,
                )
                b = fetch_each(b_rows, b_spare, b_form, begin, count)
                a = fetch_each(a_rows, a_spare, a_form, begin, count)
                for n in range(count):
                    now = begin + n
                    v[now] = _read(line, places[n], _weights(fractions, n, cubic)[0], cubic)
                    if want_a:
                        b_now, a_now = advanced(b, n * b_step), advanced(a, n * a_step)
                        _filter(advanced(v, now), advanced(w, now), b_now, a_now, taps, poles)

            grads = grad_x, carried, size
            for n in range(length):
                grad_x[n] = grad_y[n] if taps else 0
            for lag in range(size):
                seed, carried[lag] = carried[lag], 0
                _add_at(grads, length - 1 - lag, seed)
            for lag in range(zeros):
                for_v[lag] = carried[size + lag]
            for lag in range(poles):
                for_w[lag] = carried[size + zeros + lag]
            for begin in range((length - 1) // _TILE * _TILE, -1, -_TILE):
                count = least(_TILE, length - begin)
                _aim(
                    (places, fractions),
                    line,
                    fetch_each(rows, spare, form, begin, count),
                    step,
                    begin,
                    count,
                )
                b = fetch_each(b_rows, b_spare, b_form, begin, count)
                a = fetch_each(a_rows, a_spare, a_form, begin, count)
                for n in range(count - 1, -1, -1):
                    now = begin + n
                    grad_w = grad_v = grad_x[now] if taps else grad_y[now]
                    if taps:
                        grad_w = grad_w + for_w[0] if poles else grad_w
                        grad_v = b[n * b_step].conjugate() * grad_w
                        grad_v = grad_v + for_v[0] if zeros else grad_v
                    for k in range(zeros):
                        share = b[n * b_step + k + 1].conjugate() * grad_w
                        for_v[k] = for_v[k + 1] + share if k + 1 < zeros else share
                    for i in range(poles):
                        share = a[n * a_step + i].conjugate() * grad_w
                        for_w[i] = for_w[i + 1] - share if i + 1 < poles else -share
                    place, (weights, slopes) = places[n], _weights(fractions, n, cubic)
                    if reads:
                        value, slope = (
                            _read(line, place, weights, cubic),
                            _read(line, place, slopes, cubic),
                        )
                        grad_samples[n] = (grad_v * slope.conjugate()).real
                        if taps:
                            grad_b[n * taps] = grad_w * value.conjugate()
                    for k in range(1, taps if want_b else 0):
                        grad_b[n * taps + k] = grad_w * v[now - k].conjugate()
                    for i in range(poles if want_a else 0):
                        grad_a[n * poles + i] = -grad_w * w[now - 1 - i].conjugate()
                    _spread(grads, place, weights, cubic, grad_v)
                if want_samples:
                    add_each(rows_of(call, "grad_samples", grad_samples), form, begin, count, 1)
                if want_b:
                    add_each(rows_of(call, "grad_b", grad_b), b_form, begin, count, 1)
                if want_a:
                    add_each(rows_of(call, "grad_a", grad_a), a_form, begin, count, 1)
            for lag in range(zeros):
                carried[size + lag] = for_v[lag]
            for lag in range(poles):
                carried[size + zeros + lag] = for_w[lag]

    return kernel
