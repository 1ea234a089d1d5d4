"""Runs a design on ordinary CPU tensors in NumPy, a block of rows at a time. It imports Torch.

At every sample, autograd's version of a design costs many times as much as the filter: each step
makes and keeps a whole signal, and coefficients on a last axis defeat the vector unit. A block
stays in the cache with its coefficients on the first axis, and the backward pass works it out anew.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from allpole._dispatch import is_transforming
from allpole.design._arrays import cpu_views

# The values in a block of the widest array. With much fewer, Python's share of the time shows.
BLOCK_VALUES = 32_768
# NumPy copies rows that are shorter than its buffer, which slows the step-up recursion by half.
_BUFFER_VALUES = 256


class Design(NamedTuple):
    """One function in two forms. A block has its rows on the last axis, or is a scalar."""

    formula: Callable[..., tuple[Tensor, ...]]
    """Takes and returns whole tensors. It gives every derivative that `adjoint` cannot."""
    forward: Callable[..., None]
    """Takes two lists of blocks, `(inputs, outputs)`, and fills the outputs."""
    adjoint: Callable[..., None]
    """Takes `(inputs, grad_outputs, grad_inputs)`, and fills those gradients that are not None."""
    rows: tuple[int, ...]
    """The shape to which the inputs broadcast, without their axis of coefficients."""
    input_tail: tuple[int, ...]
    """That axis, or `()` if the inputs have none."""
    output_widths: tuple[int, ...]
    prepare: Callable[..., Sequence[Tensor]] = lambda *views: ()
    """Makes, from the whole inputs, tensors that both passes need. Their blocks join `inputs`."""

    @np.errstate(all="ignore")  # Torch does not warn of an overflow or a NaN either.
    def run(self, inputs: Sequence[Any], views: Sequence[np.ndarray]) -> tuple[Tensor, ...]:
        """Return `formula(*inputs)`, given the `cpu_views` of those tensors and plain numbers."""
        if torch.is_grad_enabled():
            for value in inputs:
                if isinstance(value, Tensor) and value.requires_grad:
                    # Copies are saved, so that the caller may still change a tensor in place.
                    own = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
                    return _ByHand.apply(self, views, *own)
        return _forward(self, views, self.prepare(*views))


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, design: Design, views: Any, *inputs: Any) -> tuple[Tensor, ...]:
        ctx.design, prepared = design, design.prepare(*views)
        tensors = [value if isinstance(value, Tensor) else None for value in inputs]
        ctx.numbers = {i: views[i] for i, tensor in enumerate(tensors) if tensor is None}
        ctx.save_for_backward(*tensors, *prepared)
        return _forward(design, views, prepared)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        design, wanted, saved = ctx.design, ctx.needs_input_grad[2:], ctx.saved_tensors
        tensors, prepared, numbers = saved[: len(wanted)], saved[len(wanted) :], ctx.numbers
        given = [] if torch.is_grad_enabled() else cpu_views(*grad_outputs)
        if not given:
            inputs = [
                torch.from_numpy(numbers[i]) if tensor is None else tensor
                for i, tensor in enumerate(tensors)
            ]
            return None, None, *_through_formula(design, inputs, wanted, grad_outputs)
        views = [numbers[i] if each is None else each.numpy() for i, each in enumerate(tensors)]
        shape, dtype = design.rows + design.input_tail, views[0].dtype
        # Autograd sums the gradient of an input that was broadcast.
        found = [np.empty(shape, dtype) if is_wanted else None for is_wanted in wanted]
        with np.errstate(all="ignore"):
            _in_blocks(design, design.adjoint, _broadcast(design, views, prepared), given, found)
        return None, None, *[None if each is None else torch.from_numpy(each) for each in found]


def _forward(design: Design, views: Any, prepared: Sequence[Tensor]) -> tuple[Tensor, ...]:
    dtype = torch.float32 if views[0].dtype == np.float32 else torch.float64
    outputs = [
        torch.empty((*design.rows, n), dtype=dtype, device="cpu") for n in design.output_widths
    ]
    # Through an alias, since a tensor that NumPy has viewed can no longer be resized.
    arrays = [from_dlpack(to_dlpack(each)).numpy() for each in outputs]
    _in_blocks(design, design.forward, _broadcast(design, views, prepared), arrays)
    return tuple(outputs)


def _broadcast(design: Design, views: Any, prepared: Sequence[Tensor]) -> list[np.ndarray]:
    shape = design.rows + design.input_tail
    arrays = [*views, *[tensor.numpy() for tensor in prepared]]
    return [each if each.shape in ((), shape) else np.broadcast_to(each, shape) for each in arrays]


def _in_blocks(design: Design, function: Callable[..., None], *groups: Sequence[Any]) -> None:
    """Call `function` with a list of blocks for each group of arrays."""
    if design.input_tail:
        np.setbufsize(_BUFFER_VALUES)  # The callers' `errstate` puts the old size back.
    count, axes = math.prod(design.rows), len(design.rows)
    step = max(1, BLOCK_VALUES // max(design.output_widths))

    def rows_last(array: Any) -> Any:
        if array is None or array.ndim < axes:
            return array
        return array.reshape((count, *array.shape[axes:])).T

    def cut(array: Any, start: int) -> Any:
        return array if array is None or not array.ndim else array[..., start : start + step]

    whole = [list(map(rows_last, group)) for group in groups]
    if count <= step:
        return function(*whole)
    for start in range(0, count, step):
        function(*([cut(array, start) for array in group] for group in whole))


def _through_formula(
    design: Design, inputs: Sequence[Tensor], wanted: Sequence[bool], grad_outputs: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """Return gradients that can be differentiated, mapped or traced."""
    if is_transforming():
        found = torch.func.vjp(design.formula, *inputs)[1](tuple(grad_outputs))
        return [grad if is_wanted else None for grad, is_wanted in zip(found, wanted, strict=True)]
    # `torch.func` would refuse to run under hooks for saved tensors, as in a checkpoint.
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may have been made from another. Aliases keep their derivatives apart.
        aliases = [tensor.view_as(tensor) for tensor in inputs]
        outputs = design.formula(*aliases)
    leaves = [alias for alias, is_wanted in zip(aliases, wanted, strict=True) if is_wanted]
    found = iter(torch.autograd.grad(outputs, leaves, grad_outputs, create_graph=create_graph))
    return [next(found) if is_wanted else None for is_wanted in wanted]
