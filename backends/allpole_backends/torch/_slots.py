"""Calls the protocol's four filters through one signature, so that the wrapper is written once.

A filter takes `(x, b, a, state)`. `forward` has no `b`, `fir` has no `a`, and `smooth` has
`attack` and `release` in their places. A state of None is silence: it is made at the last moment,
because a small tensor costs more than filtering a short block. `call(method, *arguments)` reaches
the protocol's method.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from allpole._core.arrays import filled, library_of
from allpole.protocol import Array, Timing

Inputs = Sequence[Array]
Gradients = tuple[Array, Array, Array, Array]


def state_size(b: Array, a: Array) -> int:
    return (0 if b is None else b.shape[-1] - 1) + (0 if a is None else a.shape[-1])


def _with_state(x: Array, b: Array, a: Array, state: Array) -> Inputs:
    if state is None:
        state = filled(library_of(x), x, (1,) * (x.ndim - 1) + (state_size(b, a),))
    return x, b, a, state


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: str
    timing: Timing
    kernel: str | None

    def run(self, call: Callable[..., Any], inputs: Inputs) -> Array:
        x, b, a, state = _with_state(*inputs)
        if self.method == "smooth":
            return call("smooth", x, b, a, state)
        if self.method == "iir":
            return call("iir", x, b, a, state, self.timing)
        return call(self.method, x, a if b is None else b, state, self.timing)

    def run_adjoint(
        self,
        call: Callable[..., Any],
        grad_y: Array,
        inputs: Inputs,
        y: Array,
        want_b: bool,
        want_a: bool,
    ) -> Gradients:
        x, b, a, state = _with_state(*inputs)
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
