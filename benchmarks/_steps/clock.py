"""Times some of the calls inside a training step, with their part of its backward pass."""

import time
from collections.abc import Callable
from typing import Any

import torch


class Clock:
    """`seconds` adds up the time spent in the functions that `timed` has wrapped."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timed(self, function: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
        def call(*arguments: Any, **options: Any) -> torch.Tensor:
            given = list(arguments)
            places = [n for n, each in enumerate(given) if getattr(each, "requires_grad", False)]
            marked = _Mark.apply(self, 1, *(given[n] for n in places))
            for place, tensor in zip(places, marked, strict=True):
                given[place] = tensor
            self.seconds -= time.perf_counter()
            result = function(*given, **options)
            self.seconds += time.perf_counter()
            return _Mark.apply(self, -1, result)[0]

        return call


class _Mark(torch.autograd.Function):
    """Starts or stops the clock on the way back.

    On the CPU, autograd runs the newest operation first. So all that it runs between the marks on
    a call's result and on its arguments belongs to that call.
    """

    @staticmethod
    def forward(ctx: Any, clock: Clock, sign: int, *tensors: torch.Tensor) -> Any:
        ctx.clock, ctx.sign = clock, sign
        return tensors

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        ctx.clock.seconds += ctx.sign * time.perf_counter()
        return None, None, *gradients
