"""Ordinary training: one kernel forwards and one backwards. Anything more takes the general way."""

from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Array, FilterName, Inputs, Plan, Signature, Timing, Wanted
from allpole_backends.torch import _kernels, _operators
from allpole_backends.torch._differentiable import DifferentiableBackend
from allpole_backends.torch._kernels import Filter, KernelCall
from allpole_backends.torch._modes import needs_graph, readable, saving_hooks, transforming
from allpole_backends.torch._stacks import sections_of

_MOST_PLANS = 16


class TorchBackend(DifferentiableBackend):
    def __init__(self, kernel: str | None = "torch") -> None:
        super().__init__(kernel)
        self._plans: dict[Signature, Plan] = {}  # For the parts of a stacked filter.

    def plan_filter(self, signature: Signature) -> Plan:
        return TorchPlan(self, signature, self._kernel)

    def run_filter(
        self,
        name: FilterName,
        inputs: Inputs,
        timing: Timing,
        want_state: bool,
        cubic: bool = False,
    ) -> Any:
        signature = Signature.of(name, inputs, timing, cubic)
        if not readable(inputs):  # Its shapes may be symbols.
            return self.plan_filter(signature).run(inputs, want_state)
        if (plan := self._plans.get(signature)) is None:
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            plan = self._plans[signature] = self.plan_filter(signature)
        return plan.run(inputs, want_state)

    def sections(
        self, x: Tensor, b: Tensor, a: Tensor, state: Tensor, timing: Timing, want_state: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Each section is differentiated by itself."""
        states = []
        for section in zip(sections_of(b), sections_of(a), state.unbind(), strict=True):
            x, final = self.run_filter("iir", (x, *section), timing, want_state)
            states.append(final)
        return x, torch.stack(states) if want_state else None

    def forward(self, x: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self.run_filter("forward", (x, None, a, state), timing, False)[0]

    def fir(self, x: Tensor, b: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self.run_filter("fir", (x, b, None, state), timing, False)[0]

    def adjoint(
        self, grad_y: Tensor, a: Tensor, y: Tensor, state: Tensor, timing: Timing, want_a: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        inputs = grad_y, None, a, state
        plan = self.plan_filter(Signature.of("forward", inputs, timing))
        grad_x, _, grad_a, grad_state = plan.adjoint(grad_y, inputs, y, (True, False, want_a, True))
        return grad_x, grad_a, grad_state


class TorchPlan(Plan):
    """Takes the cheapest way that is right for all that may be asked of the result."""

    def __init__(self, backend: TorchBackend, signature: Signature, kernel: str | None) -> None:
        super().__init__(backend, signature)
        self._filter = self._traced = Filter(
            signature.filter, signature.timing, kernel, signature.cubic
        )
        self._is_stacked, self._hides_state = signature.is_stacked, signature.hides_state
        self._calls: dict[tuple[object, int], KernelCall] = {}

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        is_transformed = transforming()
        if self._is_stacked and (is_transformed or not readable(inputs) or needs_graph(inputs)):
            return super().run(inputs, want_state)
        if is_transformed:
            return self._general(inputs[0]).run(inputs, want_state)
        gives_state = want_state and self._hides_state
        state: Array
        if not readable(inputs):
            y, state = _operators.trace(self._traced, inputs, gives_state)
        elif needs_graph(inputs):
            y = _Fused.apply(*inputs, (self, gives_state))
            y, state = y if gives_state else (y, None)
            # Under hooks, as in checkpointing, Torch overlooks changes to a saved output.
            y = y if saving_hooks(True) is None else y.clone()
        else:
            y, state = self.call_for(inputs[0]).run(inputs, want_state)
            return y, state.clone() if want_state else None  # NumPy's memory cannot be resized.
        if gives_state:
            return y, state
        return y, self.signature.next_state(inputs, y) if want_state else None

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, wanted: Wanted, grad_state: Array = None
    ) -> Inputs:
        """Return the gradients, which are differentiable in turn if that may be needed."""
        tensors = grad_y, *inputs, y, grad_state
        if transforming() or needs_graph(tensors):
            return self._general(grad_y).adjoint(grad_y, inputs, y, wanted, grad_state)
        if readable(tensors):
            return self.call_for(grad_y).adjoint(grad_y, inputs, y, wanted, grad_state)
        inputs = self.signature.complete([grad_y if inputs[0] is None else inputs[0], *inputs[1:]])
        y = grad_y if y is None else y
        return _operators.run_adjoint(self._filter, grad_y, inputs, y, wanted, grad_state)

    def call_for(self, like: Tensor) -> KernelCall:
        key = like.is_cpu or like.device, torch.get_num_threads()
        if (call := self._calls.get(key)) is None:
            call = self._calls[key] = KernelCall(self._settled(like), self.signature, like)
        return call

    def _general(self, like: Tensor) -> Plan:
        is_traced = like.is_meta or not readable(())
        kernel = self._traced.kernel if is_traced else self._settled(like)
        return Plan(DifferentiableBackend(kernel), self.signature)

    def _settled(self, like: Tensor) -> str:
        """Choose the kernel now, since a backward pass may run outside `use_backend`.

        A traced graph leaves the choice open, and makes it each time that it runs.
        """
        kernel = _kernels.choose(self._filter.kernel, like)
        self._filter = self._filter._replace(kernel=kernel)
        return kernel


def _remember(ctx: Any, plan: TorchPlan, inputs: Inputs, y: Tensor, gives_state: bool) -> None:
    """Keep a signal alive only if a gradient needs it. The plan holds no tensor."""
    reads_x, reads_y = plan.signature.reads(ctx.needs_input_grad)
    ctx.plan, ctx.gives_state = plan, gives_state
    ctx.save_for_backward(y if reads_y else None, inputs[0] if reads_x else None, *inputs[1:])


def _backward(ctx: Any, grad_y: Tensor, grad_state: Array = None) -> tuple[Array, ...]:
    wanted, saved = ctx.needs_input_grad, ctx.saved_tensors
    count, grad_state = len(saved) - 1, grad_state if ctx.gives_state else None
    gradients = ctx.plan.adjoint(grad_y, saved[1:], saved[0], wanted[:count], grad_state)
    # Autograd sums each gradient over the axes along which its input was broadcast.
    return tuple([gradients[index] if want else None for index, want in enumerate(wanted)])


class _Fused(torch.autograd.Function):
    """Has no `setup_context`, which would make each call inspect the signature of `forward`."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        """Take a filter's inputs, and then its plan and whether to return the next state too."""
        inputs, (plan, gives_state) = arguments[:-1], arguments[-1]
        y, state = plan.call_for(inputs[0]).run(inputs, gives_state)
        _remember(ctx, plan, inputs, y, gives_state)
        return (y, state.clone()) if gives_state else y

    backward = staticmethod(_backward)


def _remember_operator(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
    gives_state, (spec, tensors) = inputs[5], _operators.unpack(inputs[:5], *inputs[6:])
    plan = TorchPlan(TorchBackend(spec.kernel), spec.signature(tensors), spec.kernel)
    _remember(ctx, plan, tensors, output[0], gives_state)


_operators.filter_operator.register_autograd(_backward, setup_context=_remember_operator)
