"""Turns a filter's settings into tensors of coefficients, by one of the `_formulas`.

On a short block, each operation on a tensor costs about as much as the filter's kernel. So where
the settings can be read, the formula runs on Python's numbers, and so does its derivative.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from allpole._dispatch import is_eager, is_transforming
from allpole.compat._errors import TensorError
from allpole.compat._formulas import NUMBERS, Formula
from allpole.compat._tensors import like

_ORDINARY_TYPES = (Tensor, torch.nn.Parameter)
_EPSILON = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}
# The imaginary step that measures a derivative. Nothing is subtracted, so it can be this small.
_STEP = 1e-100


def coefficients(formula: Formula, waveform: Tensor, settings: dict[str, Any]) -> Sequence[Tensor]:
    """Return `b` and `a` for this waveform. Each setting is a number or a tensor of one element."""
    values = tuple(settings.values())
    if is_eager() and not is_transforming() and _are_readable(waveform, values):
        dtype = torch.float64 if waveform.dtype is torch.float64 else torch.float32
        try:
            if torch.is_grad_enabled() and any(map(_needs_gradient, values)):
                return _FromNumbers.apply(formula, dtype, *values)
            return _from_numbers(formula, dtype, _read(values))
        except (ArithmeticError, ValueError):  # Python raises where a tensor holds infinity or NaN.
            pass
    tensors = [like(value, waveform) for value in values]
    for name, tensor in zip(settings, tensors, strict=True):
        if tensor.numel() != 1:
            raise TensorError(
                f"{name} has shape {tuple(tensor.shape)}, but must be one number; for a batch of "
                "filters use allpole.design.biquad and allpole.iir"
            )
    return _from_tensors(formula, tensors)


def _are_readable(waveform: Tensor, values: Sequence[Any]) -> bool:
    for value in values:
        if type(value) in _ORDINARY_TYPES:
            if not value.is_cpu or value.is_complex() or value.numel() != 1:
                return False
        elif not isinstance(value, (float, int, Real)):  # The first two are quicker to ask.
            return False
    return type(waveform) in _ORDINARY_TYPES and waveform.is_cpu


def _needs_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _read(values: Sequence[Any]) -> list[float]:
    return [float(value.item() if isinstance(value, Tensor) else value) for value in values]


def _from_numbers(formula: Formula, dtype: torch.dtype, numbers: Sequence[float]) -> Any:
    b, a = formula(NUMBERS, _EPSILON[dtype], *numbers)
    return (
        torch.tensor([term.real for term in b], dtype=dtype, device="cpu"),
        torch.tensor([term.real for term in a], dtype=dtype, device="cpu"),
    )


def _from_tensors(formula: Formula, tensors: Sequence[Tensor]) -> list[Tensor]:
    scalars = [tensor.reshape(()) for tensor in tensors]
    row = formula(torch, _EPSILON[scalars[0].dtype], *scalars)
    return [torch.stack([like(term, scalars[0]) for term in terms]) for terms in row]


class _FromNumbers(torch.autograd.Function):
    """A whole formula as one step of the graph."""

    @staticmethod
    def forward(ctx: Any, formula: Formula, dtype: torch.dtype, *values: Any) -> Any:
        ctx.formula, ctx.dtype, ctx.numbers = formula, dtype, _read(values)
        ctx.save_for_backward(*filter(_needs_gradient, values))
        return _from_numbers(formula, dtype, ctx.numbers)

    @staticmethod
    def backward(ctx: Any, grad_b: Tensor, grad_a: Tensor) -> Any:
        places = [place for place, is_wanted in enumerate(ctx.needs_input_grad[2:]) if is_wanted]
        wanted, grad_row = ctx.saved_tensors, torch.cat([grad_b, grad_a])
        if torch.is_grad_enabled():  # These gradients may be differentiated in turn.
            tensors = [like(number, grad_row) for number in ctx.numbers]
            for place, tensor in zip(places, wanted, strict=True):
                # A view of its own, in case one tensor is, or was made from, another setting.
                tensors[place] = like(tensor, grad_row).view(())
            row = torch.cat(_from_tensors(ctx.formula, tensors))
            inputs = [tensors[place] for place in places]
            found = torch.autograd.grad(row, inputs, grad_row, create_graph=True)
        else:
            slopes = [_slopes(ctx.formula, ctx.dtype, ctx.numbers, place) for place in places]
            jacobian = torch.tensor(slopes, dtype=torch.float64, device="cpu")
            found = (jacobian * grad_row).sum(-1).unbind()
        gradients: list[Tensor | None] = [None] * len(ctx.numbers)
        for place, tensor, gradient in zip(places, wanted, found, strict=True):
            gradients[place] = gradient.reshape(tensor.shape)
        return None, None, *gradients


def _slopes(formula: Formula, dtype: torch.dtype, numbers: list[Any], place: int) -> list[float]:
    """Return the derivative of each coefficient in the setting at `place`."""
    stepped = numbers.copy()
    stepped[place] += _STEP * 1j
    b, a = formula(NUMBERS, _EPSILON[dtype], *stepped)
    return [term.imag / _STEP for term in (*b, *a)]
