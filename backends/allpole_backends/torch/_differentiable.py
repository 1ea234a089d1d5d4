"""The protocol on tensors, composed so that every result can be differentiated again."""

from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Array, Backend, Timing
from allpole_backends.torch._banded import (
    Band,
    Correlate,
    Multiply,
    Solve,
    batch_first,
    from_line,
    to_line,
)
from allpole_backends.torch._kernels import Filter
from allpole_backends.torch._operators import batch_shape, run


class DifferentiableBackend(Backend):
    library = "torch"

    def __init__(self, kernel: str | None = "torch") -> None:
        self._kernel = kernel

    def unavailable_reason(self) -> None:
        return None

    def from_numpy(self, array: Array) -> Tensor:
        return torch.from_numpy(array.copy())  # Torch takes no read-only or reversed arrays.

    def to_numpy(self, array: Tensor) -> Array:
        return array.numpy(force=True)

    def forward(self, x: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._apply(Solve, x, a, state, Band(1, timing, self._kernel))

    def fir(self, x: Tensor, b: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._apply(Multiply, x, b, state, Band(0, timing, self._kernel))

    def adjoint(
        self, grad_y: Tensor, a: Tensor, y: Tensor, state: Tensor, timing: Timing, want_a: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        band, batch = Band(1, timing, self._kernel), grad_y.shape[:-1]
        grad = Solve.apply(a, to_line(grad_y, torch.zeros_like(state), batch), band.flipped, None)
        grad_a = (
            Correlate.apply(-grad, to_line(y, state, batch), a.shape, band, None)
            if want_a
            else None
        )
        grad_x, grad_state = from_line(grad, state.shape[-1])
        return grad_x, grad_a, grad_state

    def fir_adjoint(
        self, grad_y: Tensor, b: Tensor, x: Tensor, state: Tensor, timing: Timing, want_b: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        band, batch = Band(0, timing, self._kernel), grad_y.shape[:-1]
        grad = to_line(grad_y, torch.zeros_like(state), batch)
        grad_b = (
            Correlate.apply(grad, to_line(x, state, batch), b.shape, band, None) if want_b else None
        )
        grad_x, grad_state = from_line(Multiply.apply(b, grad, band.flipped, None), state.shape[-1])
        return grad_x, grad_b, grad_state

    def smooth(self, x: Tensor, attack: Tensor, release: Tensor, state: Tensor) -> Tensor:
        """Once it is known where the filter attacks, it is a linear, time-varying one."""
        attacking = _Attacking.apply(
            *(t.detach() for t in (x, attack, release, state)), self._kernel
        )
        c = torch.where(attacking, attack, release)
        return self.forward(c * x, (c - 1)[..., None], state, Timing())

    def sparse(self, x: Tensor, a: Tensor, lags: Tensor) -> Tensor:
        return Solve.apply(a, x, Band(1, Timing(), self._kernel), lags)

    def sparse_adjoint(self, grad_y: Tensor, a: Tensor, lags: Tensor) -> Tensor:
        return Solve.apply(a, grad_y, Band(1, Timing(), self._kernel).flipped, lags)

    @staticmethod
    def _apply(function: Any, x: Tensor, c: Tensor, state: Tensor, band: Band) -> Tensor:
        line = function.apply(c, to_line(x, state, batch_shape((x, c, None, state))), band, None)
        return line.narrow(-1, state.shape[-1], x.shape[-1]).contiguous()


class _Attacking(torch.autograd.Function):
    """Where `smooth` takes `attack`. It is a Function only so that `vmap` has a rule for it."""

    @staticmethod
    def forward(x: Tensor, attack: Tensor, release: Tensor, state: Tensor, kernel: Any) -> Tensor:
        y = run(Filter("smooth", Timing(), kernel), (x, attack, release, state))
        return x < to_line(y, state, y.shape[:-1]).narrow(-1, 0, y.shape[-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        pairs = zip(inputs[:-1], axes[:-1], strict=True)
        tensors = [batch_first(info.batch_size, *pair, expand=False) for pair in pairs]
        return _Attacking.apply(*tensors, inputs[-1]), 0
