"""Calls the protocol's four filters through one signature, so that the wrapper is written once.

A filter takes `(x, b, a, state)`. `forward` has no `b`, `fir` has no `a`, and `smooth` has
`attack` and `release` in their places. `call(method, *arguments)` reaches the protocol's method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from allpole.protocol import Timing

Inputs = tuple[Tensor, Any, Any, Tensor]
Gradients = tuple[Tensor, Any, Any, Tensor]


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: str
    timing: Timing
    kernel: str | None

    def run(self, call: Callable[..., Any], inputs: Inputs) -> Tensor:
        x, b, a, state = inputs
        if self.method == "smooth":
            return call("smooth", x, b, a, state)
        if self.method == "iir":
            return call("iir", x, b, a, state, self.timing)
        return call(self.method, x, a if b is None else b, state, self.timing)

    def run_adjoint(
        self,
        call: Callable[..., Any],
        grad_y: Tensor,
        inputs: Inputs,
        y: Tensor,
        want_b: bool,
        want_a: bool,
    ) -> Gradients:
        x, b, a, state = inputs
        if self.method == "smooth":
            return call("smooth_adjoint", grad_y, x, b, a, y, state)
        if self.method == "iir":
            return call("iir_adjoint", grad_y, b, a, x, y, state, self.timing, want_b, want_a)
        if self.method == "fir":
            grad_x, grad_b, grad_state = call(
                "fir_adjoint", grad_y, b, x, state, self.timing, want_b
            )
            return grad_x, grad_b, None, grad_state
        grad_x, grad_a, grad_state = call("adjoint", grad_y, a, y, state, self.timing, want_a)
        return grad_x, None, grad_a, grad_state
