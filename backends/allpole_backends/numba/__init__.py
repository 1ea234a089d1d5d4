"""The tuned CPU backend. Each method that it replaces plans the call, and runs that plan."""

import copy
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numba
import numpy as np

from allpole.protocol import Array, Backend, FilterName, Inputs, Plan, Signature, Timing
from allpole_backends.numba._choice import PATHS, SMALL, Tuning
from allpole_backends.numba._plan import KernelPlan
from allpole_backends.numpy import HostBackend


class NumbaBackend(HostBackend):
    _tuning = Tuning()

    def __init__(self, thread_limit: int = _tuning.thread_limit) -> None:
        self._tuning = Tuning(thread_limit)

    def unavailable_reason(self) -> str | None:
        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set, but its kernels only run compiled; unset it"
        return None

    def with_thread_limit(self, threads: int) -> Backend:
        return self._tuned(self._tuning._replace(thread_limit=threads))

    def list_paths(self) -> Mapping[str, Collection[str]]:
        return PATHS

    def with_path_report(self, report: Callable[[str], None], small: bool) -> Backend:
        return self._tuned((SMALL if small else self._tuning)._replace(report=report))

    def plan_filter(self, signature: Signature) -> Plan:
        if type(self) is not NumbaBackend:  # A subclass may have replaced any method.
            return super().plan_filter(signature)
        return _plan(signature, self._tuning)

    def forward(self, x: Array, a: Array, state: Array, timing: Timing) -> Array:
        return self._run("forward", (x, None, a, state), timing)

    def fir(self, x: Array, b: Array, state: Array, timing: Timing) -> Array:
        return self._run("fir", (x, b, None, state), timing)

    def iir(self, x: Array, b: Array, a: Array, state: Array, timing: Timing) -> Array:
        return self._run("iir", (x, b, a, state), timing)

    def smooth(self, x: Array, attack: Array, release: Array, state: Array) -> Array:
        return self._run("smooth", (x, attack, release, state), Timing())

    def adjoint(
        self, grad_y: Array, a: Array, y: Array, state: Array, timing: Timing, want_a: bool
    ) -> tuple[Array, Array | None, Array]:
        found = self._go_back("forward", grad_y, (y, None, a, state), y, timing, False, want_a)
        return found[0], found[2], found[3]

    def fir_adjoint(
        self, grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
    ) -> tuple[Array, Array | None, Array]:
        found = self._go_back("fir", grad_y, (x, b, None, state), None, timing, want_b, False)
        return found[0], found[1], found[3]

    def iir_adjoint(self, grad_y: Array, b: Array, a: Array, *rest: Any) -> Any:
        x, y, state, *options = rest
        return self._go_back("iir", grad_y, (x, b, a, state), y, *options)

    def smooth_adjoint(
        self, grad_y: Array, x: Array, attack: Array, release: Array, y: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        return self._go_back("smooth", grad_y, (x, attack, release, state), y, Timing(), True, True)

    def sparse(self, x: Array, a: Array, lags: Array) -> Array:
        return self._run("sparse", (x, None, a, None, lags), Timing())

    def sparse_adjoint(self, grad_y: Array, a: Array, lags: Array) -> Array:
        inputs = grad_y, None, a, None, lags
        return self._go_back("sparse", grad_y, inputs, None, Timing(), False, False)[0]

    def _run(self, name: FilterName, inputs: Inputs, timing: Timing) -> Array:
        return _plan(Signature.of(name, inputs, timing), self._tuning).run(inputs, False)[0]

    def _go_back(
        self, name: FilterName, grad_y: Array, inputs: Inputs, y: Array, *rest: Any
    ) -> Any:
        # As a part of `iir`, a filter's own arrays may lack batch axes that `grad_y` has.
        inputs, (timing, *wants) = [np.broadcast_to(inputs[0], grad_y.shape), *inputs[1:]], rest
        plan = _plan(Signature.of(name, inputs, timing), self._tuning)
        return plan.adjoint(grad_y, inputs, y, (True, *wants, True, False))

    def _tuned(self, tuning: Tuning) -> Self:
        backend = copy.copy(self)
        backend._tuning = tuning
        return backend


class _InHalves(NumbaBackend):
    """Runs an `iir` that no single kernel serves."""

    iir, iir_adjoint = Backend.iir, Backend.iir_adjoint


@functools.lru_cache(maxsize=256)
def _plan(signature: Signature, tuning: Tuning) -> KernelPlan:
    otherwise = _InHalves() if signature.filter == "iir" else NumbaBackend()
    return KernelPlan(otherwise._tuned(tuning), signature, tuning)
