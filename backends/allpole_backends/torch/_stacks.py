"""Takes a stack of sections apart, so that its gradient costs little to put together."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from allpole_backends.torch._modes import needs_graph, readable, transforming

MIN_SECTION_BYTES = 2**20  # With less, stacking the gradients at the end is quicker.


def sections_of(stack: Tensor) -> Iterator[Tensor]:
    """Ask for each section just before using it: the backward pass then keeps that order."""
    is_eager = not transforming() and readable((stack,))
    if not (is_eager and needs_graph((stack,)) and stack.nbytes >= MIN_SECTION_BYTES * len(stack)):
        yield from stack.unbind()
        return
    for index in range(len(stack)):
        section, stack = _Take.apply(stack, index)
        yield section


class _Take(torch.autograd.Function):
    """Return one section, and the stack for the next call to take from.

    The stack's gradient travels back along that chain, and each section's is copied into it while
    it is still in the cache.
    """

    @staticmethod
    def forward(ctx: Any, stack: Tensor, index: int) -> tuple[Tensor, Tensor]:
        ctx.index, ctx.shape = index, stack.shape
        ctx.set_materialize_grads(False)
        return stack[index], stack.view_as(stack)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, grad_stack: Tensor | None) -> Any:
        if grad_stack is None and grad is not None:
            grad_stack = _empty(ctx.shape, grad)
            grad_stack[ctx.index + 1 :] = 0  # The loss does not depend on these sections.
        if grad_stack is not None:
            grad_stack[ctx.index] = 0 if grad is None else grad
        return grad_stack, None


def _empty(shape: torch.Size, like: Tensor) -> Tensor:
    if torch.is_anomaly_enabled():  # It would read the sections that are not yet written.
        return like.new_zeros(shape)
    if not like.is_cpu or transforming() or not readable((like,)):
        return like.new_empty(shape)
    # NumPy asks for huge pages, and faulting in small ones takes longer than the filters.
    return torch.from_numpy(np.empty(shape, str(like.dtype).removeprefix("torch.")))
