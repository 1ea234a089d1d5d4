"""Ordinary training: one kernel forwards and one backwards. Anything more takes the general way."""

from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Array, FilterName, Inputs, Plan, Signature, Timing
from allpole_backends.torch import _kernels, _operators
from allpole_backends.torch._differentiable import DifferentiableBackend
from allpole_backends.torch._kernels import Filter, Gradients, KernelCall
from allpole_backends.torch._modes import needs_graph, readable, saving_hooks, transforming
from allpole_backends.torch._stacks import sections_of

_MOST_PLANS = 16


class TorchBackend(DifferentiableBackend):
    def __init__(self, kernel: str | None = "torch") -> None:
        super().__init__(kernel)
        self._plans: dict[Signature, Plan] = {}  # For the parts of a stacked filter.

    def plan_filter(self, signature: Signature) -> Plan:
        return TorchPlan(self, signature, self._kernel)

    def run_filter(self, name: FilterName, inputs: Inputs, timing: Timing, want_state: bool) -> Any:
        signature = Signature.of(name, inputs, timing)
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
        grad_x, _, grad_a, grad_state = plan.adjoint(grad_y, inputs, y, False, want_a)
        return grad_x, grad_a, grad_state


class TorchPlan(Plan):
    """Takes the cheapest way that is right for all that may be asked of the result."""

    def __init__(self, backend: TorchBackend, signature: Signature, kernel: str | None) -> None:
        super().__init__(backend, signature)
        self._filter = self._traced = Filter(signature.filter, signature.timing, kernel)
        self._is_stacked = signature.is_stacked
        self._calls: dict[tuple[object, int], KernelCall] = {}

    def run(self, inputs: Inputs, want_state: bool) -> tuple[Array, Array | None]:
        is_transformed = transforming()
        if self._is_stacked and (is_transformed or not readable(inputs) or needs_graph(inputs)):
            return super().run(inputs, want_state)
        if is_transformed:
            return self._general(inputs[0]).run(inputs, want_state)
        if not readable(inputs):
            y = _operators.run(self._traced, inputs)
        elif needs_graph(inputs):
            y = _Fused.apply(*inputs, self)
            # Under hooks, as in checkpointing, Torch overlooks changes to a saved output.
            y = y if saving_hooks(True) is None else y.clone()
        else:
            y, state = self.call_for(inputs[0]).run(inputs, want_state)
            return y, state.clone() if want_state else None  # NumPy's memory cannot be resized.
        return y, self.signature.next_state(inputs, y) if want_state else None

    def adjoint(
        self, grad_y: Array, inputs: Inputs, y: Array, want_b: bool, want_a: bool
    ) -> Gradients:
        """Return the gradients, which are differentiable in turn if that may be needed."""
        tensors = grad_y, *inputs, y
        if transforming() or needs_graph(tensors):
            return self._general(grad_y).adjoint(grad_y, inputs, y, want_b, want_a)
        if readable(tensors):
            return self.call_for(grad_y).adjoint(grad_y, inputs, y, want_b, want_a)
        inputs = self.signature.complete([grad_y if inputs[0] is None else inputs[0], *inputs[1:]])
        y = grad_y if y is None else y
        return _operators.run_adjoint(self._filter, grad_y, inputs, y, want_b, want_a)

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


def _remember(ctx: Any, plan: TorchPlan, inputs: Inputs, y: Tensor) -> None:
    """Keep a signal alive only if a gradient needs it. The plan holds no tensor."""
    x, b, a, state = inputs
    _, want_b, want_a = ctx.needs_input_grad[:3]
    switches = plan.signature.filter == "smooth"
    ctx.plan = plan
    ctx.save_for_backward(
        x if want_b or switches else None, b, a, state, y if want_a or switches else None
    )


def _backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    wanted, saved = ctx.needs_input_grad, ctx.saved_tensors
    gradients = ctx.plan.adjoint(grad_y, saved[:4], saved[4], wanted[1], wanted[2])
    # Autograd sums each gradient over the axes along which its input was broadcast.
    return tuple([gradients[index] if want else None for index, want in enumerate(wanted)])


class _Fused(torch.autograd.Function):
    """Has no `setup_context`, which would make each call inspect the signature of `forward`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, b: Array, a: Array, state: Array, plan: TorchPlan) -> Tensor:
        inputs = x, b, a, state
        y, _ = plan.call_for(x).run(inputs)
        _remember(ctx, plan, inputs, y)
        return y

    backward = staticmethod(_backward)


def _remember_operator(ctx: Any, inputs: Any, output: Tensor) -> None:
    method, hop, linear, kernel = inputs[4:]
    signature = Signature.of(method, inputs[:4], Timing(hop, linear))
    _remember(ctx, TorchPlan(TorchBackend(kernel), signature, kernel), inputs[:4], output)


_operators.filter_operator.register_autograd(_backward, setup_context=_remember_operator)
