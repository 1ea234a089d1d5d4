"""The all-pole filter whose taps lie at any lags, and its gradient in the signal."""

from typing import Any

from allpole_backends.numba._compile import Kernel
from allpole_backends.numba._rows import ONWARDS, begin_call, locate, lone_row

NAME = "sparse"


def forward(lanes: int) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, width, _, a_frames, lag_frames = sizes
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            x, y = lone_row(call, "x", 1), lone_row(call, "y", 1)
            a, lags = lone_row(call, "a", 1), lone_row(call, "samples", 1)
            for n in range(length):
                total = x[n]
                for tap in range(width):
                    lag = lags[n * width * (lag_frames > 1) + tap].real
                    if 1 <= lag <= n:
                        total -= a[n * width * (a_frames > 1) + tap] * y[n - int(lag)]
                y[n] = total

    return kernel


def adjoint(lanes: int) -> Kernel:
    def kernel(arrays: Any, space: Any, layout: Any, sizes: Any, first: int, end: int) -> None:
        length, _, width, _, a_frames, lag_frames = sizes
        call, starts = begin_call(arrays, layout, 1, ONWARDS)
        for row in range(first, end):
            locate(starts, layout, row, end)
            grad_y, grad_x = lone_row(call, "grad_y", 1), lone_row(call, "grad_x", 1)
            a, lags = lone_row(call, "a", 1), lone_row(call, "samples", 1)
            for n in range(length):
                grad_x[n] = grad_y[n]
            for n in range(length - 1, -1, -1):
                for tap in range(width):
                    lag = lags[n * width * (lag_frames > 1) + tap].real
                    if 1 <= lag <= n:
                        factor = a[n * width * (a_frames > 1) + tap].conjugate()
                        grad_x[n - int(lag)] -= factor * grad_x[n]

    return kernel
