"""The compressor's static curve: from the detector's power to a gain."""

import math
from typing import Any

import torch
from torch import Tensor

from allpole_backends.torch._modes import transforming

LOG_POWER_PER_DB = math.log(10) / 10


def static_gain(power: Tensor, slope: Tensor, makeup: Tensor) -> Tensor:
    """Return `makeup * min(1, power ** (-slope / 2))`, for a power that is 1 at the threshold.

    `slope` is `1 - 1 / ratio`. It and `makeup` are `(..., 1)`.
    """
    if torch.compiler.is_compiling() or transforming():
        return _formula(power, slope, makeup)
    return _InPlace.apply(*_broadcast_rows(power, slope, makeup))


def _formula(power: Tensor, slope: Tensor, makeup: Tensor) -> Tensor:
    # Flooring the power first keeps silence, and its gradient, finite.
    return makeup * torch.threshold(power, 1, 1) ** (-slope / 2)


def _broadcast_rows(*tensors: Tensor) -> list[Tensor]:
    rows = torch.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))
    return [tensor.expand(*rows, -1) for tensor in tensors]


class _InPlace(torch.autograd.Function):
    """`_formula` for ordinary training, where autograd's version costs as much as the filters.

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
            return torch.func.vjp(_formula, *inputs)[1](grad_gain)
        power, slope, makeup = inputs
        grad_log = grad_gain * gain
        grad_slope = (grad_log[..., None, :] @ excess[..., None])[..., 0] / -2
        grad_makeup = grad_log.sum(-1, keepdim=True) / makeup
        grad_power = grad_log.mul_(slope / -2).div_(power)
        torch.ops.aten.threshold_backward(grad_power, power, 1, grad_input=grad_power)
        return grad_power, grad_slope, grad_makeup
