"""`forward` and `fir` and their adjoints at any order, with a loop over the taps.

The kernels take the same arguments as the unrolled ones, but serve one filter at a time: that of
`a` if `recursive`, else that of `b`. They keep a row's signal in reversed time, followed by its
state, so the samples that a coefficient row meets are contiguous and in its order.
"""

from typing import Any

from numba.extending import register_jitable

from allpole_backends.numba._compile import Kernel, subroutine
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
from allpole_backends.numba._rows import locate
from allpole_backends.numba._tails import end_tails
from allpole_backends.numba.vectors._memory import advanced, is_given, on_stack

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
    own = A if recursive else B

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, width = sizes
        lags, starts, peak = width - 1 + recursive, on_stack(layout, SLOTS), on_stack(space, 1)
        for row in range(first, end):
            locate(starts, layout, row, end)
            x, y = advanced(arrays[X], starts[X]), advanced(arrays[Y], starts[Y])
            rows = advanced(arrays[own], starts[own])
            _reverse(space, x, length, advanced(arrays[STATE], starts[STATE]), lags)
            for n in range(length):
                k, now = n // hop, length - 1 - n
                history = advanced(space, now + recursive)
                if recursive and n % _TILE == 0:
                    end_tails(history, lags, advanced(x, n), min(_TILE, now + 1), peak, n == 0)
                total = _dot(advanced(rows, k * width), history, width)
                if linear and k + 1 < frames:
                    later = _dot(advanced(rows, (k + 1) * width), history, width)
                    total += (later - total) * ((n - k * hop) / hop)
                if recursive:
                    total = space[now] = x[n] - total
                y[n] = total
            for lag in range(lags if is_given(arrays[CARRIED]) else 0):
                arrays[CARRIED][starts[CARRIED] + lag] = space[lag]

    return kernel


def adjoint(lanes: int, recursive: bool, linear: bool) -> Kernel:
    """The coefficients' gradient is added to its array."""
    own, sums, signal = (A, GRAD_A, Y) if recursive else (B, GRAD_B, X)

    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, hop, frames, width = sizes
        lags, starts, peak = width - 1 + recursive, on_stack(layout, SLOTS), on_stack(space, 1)
        grads, is_wanted = advanced(space, length + width), is_given(arrays[sums])
        weight = on_stack(space, 1)
        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y = advanced(arrays[GRAD_Y], starts[GRAD_Y])
            grad_state = advanced(arrays[CARRIED], starts[CARRIED])
            if is_wanted:
                past = advanced(arrays[STATE], starts[STATE])
                _reverse(space, advanced(arrays[signal], starts[signal]), length, past, lags)
            for now in range(length + lags):
                grads[now] = grad_y[length - 1 - now] if recursive and now < length else 0
            for lag in range(lags if recursive else 0):
                grads[lag] += grad_state[lag]
            for now in range(length):
                n = length - 1 - now
                if recursive and now % _TILE == 0:
                    ahead = min(max(_TILE, lags), n + 1)
                    inputs = advanced(grad_y, n + 1 - ahead)
                    end_tails(advanced(grads, now), lags, inputs, ahead, peak, now == 0)
                k = n // hop
                grad = -grads[now] if recursive else grad_y[n]
                ends = 2 if linear and k + 1 < frames else 1
                weight[0] = (n - k * hop) / hop * (ends - 1)  # This rounds it to the signal's type.
                share = weight[0] * grad
                for side in range(ends):
                    place, factor = (k + side) * width, share if side else grad - share
                    coefficients = advanced(arrays[own], starts[own] + place)
                    _add_conjugates(advanced(grads, now + recursive), coefficients, factor, width)
                    if is_wanted:
                        totals = advanced(arrays[sums], starts[sums] + place)
                        _add_conjugates(totals, advanced(space, now + recursive), factor, width)
                arrays[GRAD_X][starts[GRAD_X] + n] = grads[now]
            for lag in range(lags):
                grad_state[lag] = grads[length + lag]

    return kernel
