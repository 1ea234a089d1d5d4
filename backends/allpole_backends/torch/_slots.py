"""Calls the protocol's four filters through one signature, so that the wrapper is written once.

A filter takes `(x, b, a, state)`. `forward` has no `b`, `fir` has no `a`, and `smooth` has
`attack` and `release` in their places. A state of None is silence: it is made at the last moment,
because a small tensor costs more than filtering a short block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from allpole.protocol import Array, Backend, Timing

Inputs = Sequence[Array]
Gradients = tuple[Array, ...]


def state_size(b: Array, a: Array) -> int:
    return (0 if b is None else b.shape[-1] - 1) + (0 if a is None else a.shape[-1])


def _with_state(x: Array, b: Array, a: Array, state: Array) -> Inputs:
    if state is None:
        shape = (1,) * (x.ndim - 1) + (state_size(b, a),)
        state = np.zeros(shape, x.dtype) if isinstance(x, np.ndarray) else x.new_zeros(shape)
    return x, b, a, state


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: str
    timing: Timing
    kernel: str | None

    def run(self, backend: Backend, inputs: Inputs) -> Array:
        x, b, a, state = _with_state(*inputs)
        if self.method == "smooth":
            return backend.smooth(x, b, a, state)
        if self.method == "iir":
            return backend.iir(x, b, a, state, self.timing)
        return getattr(backend, self.method)(x, a if b is None else b, state, self.timing)

    def run_adjoint(
        self, backend: Backend, grad_y: Array, inputs: Inputs, y: Array, want_b: bool, want_a: bool
    ) -> Gradients:
        x, b, a, state = _with_state(*inputs)
        if self.method == "smooth":
            return backend.smooth_adjoint(grad_y, x, b, a, y, state)
        if self.method == "iir":
            return backend.iir_adjoint(grad_y, b, a, x, y, state, self.timing, want_b, want_a)
        if self.method == "fir":
            grad_x, grad_b, rest = backend.fir_adjoint(grad_y, b, x, state, self.timing, want_b)
            return grad_x, grad_b, None, rest
        grad_x, grad_a, rest = backend.adjoint(grad_y, a, y, state, self.timing, want_a)
        return grad_x, None, grad_a, rest
