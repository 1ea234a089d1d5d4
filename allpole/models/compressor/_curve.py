"""The static curve, with a gradient written by hand for ordinary training."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from allpole._core.operands import Namespace, namespace_of
from allpole._dispatch import is_eager, is_transforming
from allpole.models.compressor._path import static_gain


def quick_static_gain(xp: Namespace, power: Tensor, slope: Tensor, makeup: Tensor) -> Tensor:
    """Return `static_gain`, by the quickest way that is right. The last two are `(..., 1)`."""
    if not is_eager() or is_transforming():  # A traced graph cannot hold a Python function.
        return static_gain(xp, power, slope, makeup)
    rows = torch.broadcast_shapes(power.shape[:-1], slope.shape[:-1], makeup.shape[:-1])
    return _InPlace.apply(*(tensor.expand(*rows, -1) for tensor in (power, slope, makeup)))


class _InPlace(torch.autograd.Function):
    """Autograd's version of the curve costs as much as all of the filters.

    It makes half as many signals. On a CPU, `log1p` and `exp2` take a third of the time
    of `pow`.
    """

    @staticmethod
    def forward(ctx: Any, power: Tensor, slope: Tensor, makeup: Tensor) -> Tensor:
        excess = (power - 1).clamp_(min=0).log1p_()
        gain = (excess * (slope / -math.log(4))).exp2_().mul_(makeup)
        ctx.save_for_backward(power, slope, makeup, excess, gain)
        return gain

    @staticmethod
    def backward(ctx: Any, grad_gain: Tensor) -> tuple[Tensor, ...]:
        *inputs, excess, gain = ctx.saved_tensors
        if torch.is_grad_enabled():  # A higher derivative may follow.
            formula = functools.partial(static_gain, namespace_of(gain))
            return torch.func.vjp(formula, *inputs)[1](grad_gain)
        power, slope, makeup = inputs
        grad_log = grad_gain * gain
        grad_slope = (grad_log[..., None, :] @ excess[..., None])[..., 0] / -2
        grad_makeup = grad_log.sum(-1, keepdim=True) / makeup
        grad_power = grad_log.mul_(slope / -2).div_(power)
        torch.ops.aten.threshold_backward(grad_power, power, 1, grad_input=grad_power)
        return grad_power, grad_slope, grad_makeup
