"""Lets a backend serve NumPy or CuPy arrays that are not its own kind."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from allpole.protocol import Array, Backend, Inputs, Plan, Signature, Wanted


class Converting:
    """Has the backend's methods, and converts their arguments and results through the host."""

    def __init__(self, backend: Backend, on_cuda: bool) -> None:
        self._backend, self._on_cuda = backend, on_cuda

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self.call, getattr(self._backend, method))

    def plan_filter(self, signature: Signature) -> Plan:
        plan = self._backend.plan_filter(signature)
        # The default plan does its own array work, for which the backend's arrays may not serve.
        return Plan(self, signature) if type(plan) is Plan else ConvertingPlan(plan, self.call)  # type: ignore[arg-type]

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        result = function(*map(self._send, arguments))
        fetch = partial(
            self._fetch, arguments[0][0] if type(arguments[0]) is list else arguments[0]
        )
        return tuple(map(fetch, result)) if isinstance(result, tuple) else fetch(result)

    def _send(self, value: Any) -> Any:
        if type(value) is list:
            return list(map(self._send, value))
        if not hasattr(value, "shape"):
            return value
        return self._backend.from_numpy(value.get() if self._on_cuda else value)

    def _fetch(self, like: Array, array: Array) -> Array:
        if array is None or not self._on_cuda:
            return None if array is None else self._backend.to_numpy(array)
        with like.device:
            return sys.modules["cupy"].asarray(self._backend.to_numpy(array))


class ConvertingPlan(Plan):
    """Completes the arrays while they are the caller's kind, and hands them to another plan."""

    def __init__(self, plan: Plan, call: Callable[..., Any]) -> None:
        super().__init__(plan.backend, plan.signature)
        self._plan, self._call = plan, call

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        return self._call(self._plan.run, self.signature.fill(inputs, inputs[0]), want_state)

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, wanted: Wanted, grad_state: Array = None
    ) -> Inputs:
        filled = self.signature.fill(inputs, grad_y)
        return self._call(self._plan.adjoint, grad_y, filled, y, wanted, grad_state)
