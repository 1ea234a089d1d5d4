"""The kernels as registered operators, which `torch.compile` and `torch.export` can record.

A saved exported program refers to these names and schemas, so they must stay as they are.
"""

import inspect
from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Inputs, Signature, Timing
from allpole_backends.torch._kernels import Filter, Gradients
from allpole_backends.torch._modes import readable

_ALIGNMENT_BYTES = 16
# A call may go through the host, or compile a kernel, and a CUDA graph can capture neither.
_UNSAFE = getattr(torch.Tag, "cudagraph_unsafe", None)
_TAKES_TAGS = "tags" in inspect.signature(torch.library.custom_op).parameters
_TAGS: dict[str, Any] = {"tags": (_UNSAFE,)} if _TAKES_TAGS and _UNSAFE is not None else {}


def run(spec: Filter, inputs: Inputs) -> Tensor:
    """Compute a filter: directly if the tensors allow it, and else through the operator."""
    if readable(inputs):
        return spec.plan(inputs).run(inputs)[0]
    return filter_operator(*inputs, spec.method, *spec.timing, spec.kernel)


def run_adjoint(
    spec: Filter, grad_y: Tensor, inputs: Inputs, y: Tensor, want_b: bool, want_a: bool
) -> Gradients:
    """Like `run`, for the gradients. They are not differentiable."""
    if readable((grad_y, *inputs, y)):
        return spec.plan(inputs).adjoint(grad_y, inputs, y, want_b, want_a)
    grad_x, grad_b, grad_a, grad_state = adjoint_operator(
        grad_y, *inputs, y, want_b, want_a, spec.method, *spec.timing, spec.kernel
    )
    return grad_x, grad_b if want_b else None, grad_a if want_a else None, grad_state


def batch_shape(inputs: Inputs) -> tuple[int, ...]:
    rank = inputs[0].ndim - 1
    return torch.broadcast_shapes(*(t.shape[:rank] for t in inputs if t is not None))


def _as_promised(tensor: Tensor) -> Tensor:
    """Compiled code relies on the layout of a fresh tensor."""
    fresh = tensor.is_contiguous() and not tensor.storage_offset() and tensor.numel()
    if fresh and tensor.data_ptr() % _ALIGNMENT_BYTES == 0:
        return tensor.as_strided(tensor.shape, torch.empty(tensor.shape, device="meta").stride())
    return tensor.new_empty(tensor.shape).copy_(tensor)


@torch.library.custom_op("allpole::filter", mutates_args=(), **_TAGS)
def filter_operator(
    x: Tensor,
    b: Tensor | None,
    a: Tensor | None,
    state: Tensor | None,
    method: str,
    hop: int,
    linear: bool,
    kernel: str | None,
) -> Tensor:
    spec, inputs = Filter(method, Timing(hop, linear), kernel), (x, b, a, state)
    return _as_promised(spec.plan(inputs).run(inputs)[0])


@filter_operator.register_fake
def _(x: Tensor, b: Tensor | None, a: Tensor | None, state: Tensor | None, *options: Any) -> Tensor:
    inputs = Signature.of(options[0], (x, b, a, state), Timing()).complete((x, b, a, state))
    return x.new_empty((*batch_shape(inputs), x.shape[-1]))


@torch.library.custom_op("allpole::filter_adjoint", mutates_args=(), **_TAGS)
def adjoint_operator(
    grad_y: Tensor,
    x: Tensor,
    b: Tensor | None,
    a: Tensor | None,
    state: Tensor | None,
    y: Tensor,
    want_b: bool,
    want_a: bool,
    method: str,
    hop: int,
    linear: bool,
    kernel: str | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """An operator cannot return None, so a gradient that is not wanted is empty."""
    spec, inputs = Filter(method, Timing(hop, linear), kernel), (x, b, a, state)
    gradients = spec.plan(inputs).adjoint(grad_y, inputs, y, want_b, want_a)
    grad_x, grad_b, grad_a, grad_state = gradients
    return (
        _as_promised(grad_x),
        _as_promised(grad_b) if want_b else y.new_empty(0),
        _as_promised(grad_a) if want_a else y.new_empty(0),
        _as_promised(grad_state),
    )


@adjoint_operator.register_fake
def _(grad_y: Tensor, x: Tensor, b: Any, a: Any, state: Any, y: Tensor, *options: Any) -> Any:
    want_b, want_a, method = options[:3]
    state_shape = (*y.shape[:-1], Signature.of(method, (x, b, a, state), Timing()).state[-1])
    coefficients = [
        (state_shape if method == "smooth" else tensor.shape) if wanted else (0,)
        for tensor, wanted in ((b, want_b), (a, want_a))
    ]
    return tuple(y.new_empty(shape) for shape in (y.shape, *coefficients, state_shape))
