"""Short calls on CPU tensors, by way of the functions that a backend prepared for their shapes."""

from typing import Any

import torch
from torch import Tensor, from_numpy

from allpole_backends.torch._fused import differentiate_saved
from allpole_backends.torch._kernels import as_arrays
from allpole_backends.torch._modes import is_eager, is_plain, needs_graph
from allpole_backends.torch._slots import Filter


def on_tensors(spec: Filter, shapes: Any, run: Any, go_back: Any) -> Any:
    """Return `run` for ordinary tensors. It gives None where the general way is needed."""

    def run_on_tensors(*inputs: Tensor) -> Tensor | None:
        if not is_plain(inputs):
            return None
        if needs_graph(inputs):
            return _apply(*inputs, (spec, shapes, run, go_back))
        return from_numpy(run(*as_arrays(inputs)))

    return run_on_tensors


class _Short(torch.autograd.Function):
    """It keeps its NumPy views, since making them again costs more than the kernel."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, b: Any, a: Any, state: Any, call: Any) -> Tensor:
        _, want_b, want_a, _, _ = ctx.needs_input_grad
        x_array, b_array, a_array, past = as_arrays((x, b, a, state))
        output = call[2](x_array, b_array, a_array, past)
        y = from_numpy(output)
        ctx.save_for_backward(x if want_b else None, b, a, state, y if want_a else None)
        ctx.kept = (
            call,
            (x_array if want_b else None, b_array, a_array, past, output if want_a else None),
        )
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors  # This raises an error if one was changed in place.
        (spec, shapes, _, go_back), arrays = ctx.kept
        if torch.is_grad_enabled() or not (is_eager() and is_plain((grad_y,))):
            pairs = zip(saved, (*shapes, grad_y.shape), strict=True)
            aligned = [None if tensor is None else tensor.reshape(shape) for tensor, shape in pairs]
            return differentiate_saved(spec, ctx.needs_input_grad, grad_y, aligned)
        grad_x, grad_b, grad_a, grad_state = go_back(*as_arrays((grad_y,)), *arrays)
        want_x, want_b, want_a, want_state, _ = ctx.needs_input_grad
        return (
            from_numpy(grad_x) if want_x else None,
            from_numpy(grad_b) if want_b else None,
            from_numpy(grad_a) if want_a else None,
            from_numpy(grad_state) if want_state else None,
            None,
        )


# All that `Function.apply` adds is for `torch.func`, which never comes this way.
_apply = super(torch.autograd.Function, _Short).apply
