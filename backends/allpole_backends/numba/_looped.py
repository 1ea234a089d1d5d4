"""`forward` and `fir` and their adjoints at any order, with a loop over the taps.

The kernels take the same arguments as the unrolled ones, but serve one filter at a time: that of
`a` if `recursive`, else that of `b`. They keep a row's signal in reversed time, followed by its
state, so the samples that a coefficient row meets are contiguous and in its order.
"""

from typing import Any

from numba.extending import register_jitable

from allpole_backends.numba._compile import Kernel, subroutine
from allpole_backends.numba._rows import (
    ONWARDS,
    begin_call,
    copy_out,
    is_wanted,
    locate,
    lone_row,
    rows_of,
)
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import advanced, on_stack
from allpole_backends.numba.vectors._routines import least, most

NAME = "looped"
_TILE = 256


def count_space(length: int, hop: int, frames: int, width: int) -> int:
    return 2 * (length + width)


# Summing in any order lets this loop use vector instructions. NaN and infinity still propagate.
@register_jitable(fastmath={"contract", "reassoc"})
def _dot(coefficients: Any, history: Any, width: int) -> Any:
    total = coefficients[0] * history[0]
    for tap in range(width - 1):
        total += coefficients[tap + 1] * history[tap + 1]
    return total


@register_jitable(fastmath={"contract"})
def _add_conjugates(totals: Any, values: Any, factor: Any, width: int) -> None:
    for tap in range(width):
        totals[tap] += values[tap].conjugate() * factor


@subroutine
def _reverse(line: Any, signal: Any, length: int, state: Any, lags: int) -> None:
    for n in range(length):
        line[length - 1 - n] = signal[n]
    for lag in range(lags):
        line[length + lag] = state[lag]


def forward(lanes: int, recursive: bool, linear: bool) -> Kernel:
    own = "a" if recursive else "b"

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, width = sizes
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        lags, peak = width - 1 + recursive, on_stack(space, 1)
        for row in range(first, end):
            locate(starts, layout, row, end)
            x, y, rows = lone_row(call, "x", 1), lone_row(call, "y", 1), lone_row(call, own, 1)
            _reverse(space, x, length, lone_row(call, "state", 1), lags)
            for n in range(length):
                k, now = n // hop, length - 1 - n
                history = advanced(space, now + recursive)
                if recursive and n % _TILE == 0:
                    end_tails(
                        history, 0, lags, advanced(x, n), least(_TILE, now + 1) * (n > 0), peak
                    )
                total = _dot(advanced(rows, k * width), history, width)
                if linear and k + 1 < frames:
                    later = _dot(advanced(rows, (k + 1) * width), history, width)
                    total += (later - total) * ((n - k * hop) / hop)
                if recursive:
                    total = space[now] = x[n] - total
                y[n] = total
            if is_wanted(call, "carried"):
                copy_out(rows_of(call, "carried", space), 0, lags)

    return kernel


def adjoint(lanes: int, recursive: bool, linear: bool) -> Kernel:
    """The coefficients' gradient is added to its array."""
    own, sums, signal = ("a", "grad_a", "y") if recursive else ("b", "grad_b", "x")

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, width = sizes
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        lags, peak = width - 1 + recursive, on_stack(space, 1)
        grads, wants_sums = advanced(space, length + width), is_wanted(call, sums)
        weight = on_stack(space, 1)
        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y, grad_x = lone_row(call, "grad_y", 1), lone_row(call, "grad_x", 1)
            grad_state = lone_row(call, "carried", 1)
            if wants_sums:
                _reverse(space, lone_row(call, signal, 1), length, lone_row(call, "state", 1), lags)
            for now in range(length + lags):
                grads[now] = grad_y[length - 1 - now] if recursive and now < length else 0
            for lag in range(lags if recursive else 0):
                grads[lag] += grad_state[lag]
            for now in range(length):
                n = length - 1 - now
                if recursive and now % _TILE == 0:
                    ahead = least(most(_TILE, lags), n + 1)
                    inputs = advanced(grad_y, n + 1 - ahead)
                    end_tails(advanced(grads, now), 0, lags, inputs, ahead * (now > 0), peak)
                k = n // hop
                grad = -grads[now] if recursive else grad_y[n]
                ends = 2 if linear and k + 1 < frames else 1
                weight[0] = (n - k * hop) / hop * (ends - 1)  # This rounds it to the signal's type.
                share = weight[0] * grad
                for side in range(ends):
                    place, factor = (k + side) * width, share if side else grad - share
                    coefficients = advanced(lone_row(call, own, 1), place)
                    _add_conjugates(advanced(grads, now + recursive), coefficients, factor, width)
                    if wants_sums:
                        totals = advanced(lone_row(call, sums, 1), place)
                        _add_conjugates(totals, advanced(space, now + recursive), factor, width)
                grad_x[n] = grads[now]
            for lag in range(lags):
                grad_state[lag] = grads[length + lag]

    return kernel
