"""Ordinary training: one kernel forwards and one backwards. Anything more takes the general way."""

from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Timing
from allpole_backends.torch import _kernels
from allpole_backends.torch._differentiable import DifferentiableBackend
from allpole_backends.torch._modes import needs_graph, readable, transforming
from allpole_backends.torch._operators import filter_operator, run_adjoint
from allpole_backends.torch._slots import Filter, Gradients, Inputs


class TorchBackend(DifferentiableBackend):
    """Unlike other backends, it takes None for the silent state of forward, fir and iir."""

    def forward(self, x: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, None, a, state), "forward", timing)

    def fir(self, x: Tensor, b: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, b, None, state), "fir", timing)

    def iir(self, x: Tensor, b: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, b, a, state), "iir", timing)

    def smooth(self, x: Tensor, attack: Tensor, release: Tensor, state: Tensor) -> Tensor:
        return self._filter((x, attack, release, state), "smooth", Timing())

    def adjoint(
        self, grad_y: Tensor, a: Tensor, y: Tensor, state: Tensor, timing: Timing, want_a: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        spec, inputs = Filter("forward", timing, self._settled(y)), (grad_y, None, a, state)
        grad_x, _, grad_a, grad_state = _differentiate(spec, grad_y, inputs, y, False, want_a)
        return grad_x, grad_a, grad_state

    def _filter(self, inputs: Inputs, method: str, timing: Timing) -> Tensor:
        """Take the cheapest way that is right for all that may be asked of the result."""
        if transforming():
            spec = Filter(method, timing, self._settled(inputs[0]))
            return spec.run(DifferentiableBackend(spec.kernel), inputs)
        if not readable(inputs):
            return filter_operator(*inputs, method, *timing, self._kernel)
        spec = Filter(method, timing, _kernels.choose(self._kernel, inputs[0]))
        if needs_graph(inputs):
            return _Fused.apply(*inputs, spec)
        return _kernels.run(spec, inputs)

    def _settled(self, like: Tensor) -> str | None:
        """Choose the kernel now, since a backward pass may run outside `use_backend`.

        A traced graph leaves the choice open, and makes it each time that it runs.
        """
        tracing = like.is_meta or not readable(())
        return self._kernel if tracing else _kernels.choose(self._kernel, like)


def _differentiate(
    spec: Filter, grad_y: Tensor, inputs: Inputs, y: Tensor, want_b: bool, want_a: bool
) -> Gradients:
    """Return the gradients, which are differentiable in turn if that may be needed."""
    if transforming() or needs_graph((grad_y, *inputs, y)):
        general = DifferentiableBackend(spec.kernel)
        return spec.run_adjoint(general, grad_y, inputs, y, want_b, want_a)
    return run_adjoint(spec, grad_y, inputs, y, want_b, want_a)


def _remember(ctx: Any, spec: Filter, inputs: Inputs, y: Tensor) -> None:
    """Keep a signal alive only if a gradient needs it."""
    x, b, a, state = inputs
    _, want_b, want_a = ctx.needs_input_grad[:3]
    switches = spec.method == "smooth"
    ctx.spec = spec
    ctx.save_for_backward(
        x if want_b or switches else None, b, a, state, y if want_a or switches else None
    )


def _backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    return differentiate_saved(ctx.spec, ctx.needs_input_grad, grad_y, ctx.saved_tensors)


def differentiate_saved(spec: Filter, wanted: Any, grad_y: Tensor, saved: Inputs) -> Gradients:
    x, b, a, state, y = saved
    inputs = (grad_y if x is None else x, b, a, state)
    gradients = _differentiate(spec, grad_y, inputs, grad_y if y is None else y, *wanted[1:3])
    # Autograd sums each gradient over the axes along which its input was broadcast.
    return tuple([gradients[index] if want else None for index, want in enumerate(wanted)])


class _Fused(torch.autograd.Function):
    """Has no `setup_context`, which would make each call inspect the signature of `forward`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, b: Any, a: Any, state: Tensor, spec: Any) -> Tensor:
        y = _kernels.run(spec, (x, b, a, state))
        _remember(ctx, spec, (x, b, a, state), y)
        return y

    backward = staticmethod(_backward)


def _remember_operator(ctx: Any, inputs: Any, output: Tensor) -> None:
    method, hop, linear, kernel = inputs[4:]
    _remember(ctx, Filter(method, Timing(hop, linear), kernel), inputs[:4], output)


filter_operator.register_autograd(_backward, setup_context=_remember_operator)
