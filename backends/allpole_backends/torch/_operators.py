"""The kernels as registered operators, which `torch.compile` and `torch.export` can record.

A saved exported program refers to these names and schemas, so they must stay as they are.
"""

import inspect
import warnings
from typing import Any, Sequence  # noqa: UP035  Torch 2.6 knows no other Sequence.

import torch
from torch import Tensor

from allpole.protocol import Inputs, Timing, Wanted
from allpole_backends.torch._kernels import Filter
from allpole_backends.torch._modes import readable, tracks_tangents

_ALIGNMENT_BYTES = 16
_NO_TANGENTS = (
    "an exported or traced allpole filter ran under forward mode, and Torch drops the tangents of "
    "an operator. Call the model that it was made from, or use reverse mode."
)
# A call may go through the host, or compile a kernel, and a CUDA graph can capture neither.
_UNSAFE = getattr(torch.Tag, "cudagraph_unsafe", None)
_TAKES_TAGS = "tags" in inspect.signature(torch.library.custom_op).parameters
_TAGS: dict[str, Any] = {"tags": (_UNSAFE,)} if _TAKES_TAGS and _UNSAFE is not None else {}


def run(spec: Filter, inputs: Inputs) -> Tensor:
    """Compute a filter: directly if the tensors allow it, and else through the operator."""
    if readable(inputs):
        return spec.plan(inputs).run(inputs)[0]
    return trace(spec, inputs, False)[0]


def trace(spec: Filter, inputs: Inputs, want_state: bool) -> tuple[Tensor, Tensor]:
    return filter_operator(*(*inputs, None)[:5], want_state, *_options(spec))


def run_adjoint(
    spec: Filter,
    grad_y: Tensor,
    inputs: Inputs,
    y: Tensor,
    wanted: Wanted = (True, False, False, True, False),
    grad_state: Tensor | None = None,
) -> Inputs:
    """Like `run`, for the gradients. They are not differentiable."""
    if readable((grad_y, *inputs, y, grad_state)):
        return spec.plan(inputs).adjoint(grad_y, inputs, y, wanted, grad_state)
    given = (*inputs, None)[:5]
    wanted = [True, *wanted[1:3], True, given[4] is not None and wanted[4]]
    found = adjoint_operator(grad_y, grad_state, y, *given, wanted, *_options(spec))
    return [each if want else None for each, want in zip(found, wanted, strict=True)][: len(inputs)]


def _options(spec: Filter) -> tuple[Any, ...]:
    return spec.method, *spec.timing, spec.kernel, spec.cubic


def unpack(
    tensors: Inputs, method: str, hop: int, linear: bool, *rest: Any
) -> tuple[Filter, Inputs]:
    """Turn an operator's five tensors and its options back into a filter and its inputs."""
    return Filter(method, Timing(hop, linear), *rest), tensors[: 4 if tensors[4] is None else 5]


def batch_shape(inputs: Inputs) -> tuple[int, ...]:
    rank = inputs[0].ndim - 1
    return torch.broadcast_shapes(*(t.shape[:rank] for t in inputs if t is not None))


def _as_promised(tensor: Tensor) -> Tensor:
    """Compiled code relies on the layout of a fresh tensor."""
    fresh = tensor.is_contiguous() and not tensor.storage_offset() and tensor.numel()
    if fresh and tensor.data_ptr() % _ALIGNMENT_BYTES == 0:
        return tensor.as_strided(tensor.shape, torch.empty(tensor.shape, device="meta").stride())
    return tensor.new_empty(tensor.shape).copy_(tensor)


@torch.library.custom_op("allpole::filter_and_state", mutates_args=(), **_TAGS)
def filter_operator(
    x: Tensor,
    b: Tensor | None,
    a: Tensor | None,
    state: Tensor | None,
    samples: Tensor | None,
    want_state: bool,
    method: str,
    hop: int,
    linear: bool,
    kernel: str | None,
    cubic: bool,
) -> tuple[Tensor, Tensor]:
    """An operator cannot return None, so a result that is not wanted is empty."""
    if tracks_tangents():
        warnings.warn(_NO_TANGENTS, RuntimeWarning, stacklevel=1)
    spec, inputs = unpack((x, b, a, state, samples), method, hop, linear, kernel, cubic)
    y, final = spec.plan(inputs).run(inputs, want_state)
    return _as_promised(y), _as_promised(final) if want_state else x.new_empty(0)


@filter_operator.register_fake
def _(*arguments: Any) -> tuple[Tensor, Tensor]:
    (spec, inputs), want_state = unpack(arguments[:5], *arguments[6:]), arguments[5]
    x, signature = inputs[0], spec.signature(inputs)
    batch = batch_shape(signature.complete(inputs))
    state_shape = (*batch, signature.state[-1]) if want_state else (0,)
    return x.new_empty((*batch, x.shape[-1])), x.new_empty(state_shape)


@torch.library.custom_op("allpole::filter_gradients", mutates_args=(), **_TAGS)
def adjoint_operator(
    grad_y: Tensor,
    grad_state: Tensor | None,
    y: Tensor,
    x: Tensor,
    b: Tensor | None,
    a: Tensor | None,
    state: Tensor | None,
    samples: Tensor | None,
    wanted: Sequence[bool],
    method: str,
    hop: int,
    linear: bool,
    kernel: str | None,
    cubic: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    spec, inputs = unpack((x, b, a, state, samples), method, hop, linear, kernel, cubic)
    found = spec.plan(inputs).adjoint(grad_y, inputs, y, wanted[: len(inputs)], grad_state)
    results: Any = [_as_promised(found[i]) if w else y.new_empty(0) for i, w in enumerate(wanted)]
    return tuple(results)


@adjoint_operator.register_fake
def _(grad_y: Tensor, grad_state: Tensor | None, y: Tensor, *arguments: Any) -> Any:
    (spec, inputs), wanted = unpack(arguments[:5], *arguments[6:]), arguments[5]
    shapes: list[Any] = [None if each is None else each.shape for each in arguments[:5]]
    shapes[0], shapes[3] = y.shape, (*y.shape[:-1], spec.signature(inputs).state[-1])
    if spec.method == "smooth":
        shapes[1] = shapes[2] = shapes[3]
    return tuple(y.new_empty(s if want else 0) for s, want in zip(shapes, wanted, strict=True))


def _released_filter(*arguments: Any) -> Tensor:
    return filter_operator(*arguments[:4], None, False, *arguments[4:], False)[0]


def _released_adjoint(grad_y: Tensor, *arguments: Any) -> Any:
    inputs, (y, want_b, want_a), options = arguments[:4], arguments[4:7], arguments[7:]
    wanted = [True, want_b, want_a, True, False]
    return adjoint_operator(grad_y, None, y, *inputs, None, wanted, *options, False)[:4]


# Programs that earlier releases exported call these two.
_INPUTS = "Tensor x, Tensor? b, Tensor? a, Tensor? state"
_OPTIONS = "str method, SymInt hop, bool linear, str? kernel"
_RELEASED = torch.library.Library("allpole", "FRAGMENT")
_RELEASED.define(f"filter({_INPUTS}, {_OPTIONS}) -> Tensor", **_TAGS)
_RELEASED.define(
    f"filter_adjoint(Tensor grad_y, {_INPUTS}, Tensor y, bool want_b, bool want_a, {_OPTIONS})"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    **_TAGS,
)
_RELEASED.impl("filter", _released_filter, "CompositeImplicitAutograd")
_RELEASED.impl("filter_adjoint", _released_adjoint, "CompositeImplicitAutograd")
