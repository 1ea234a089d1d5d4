"""What the drop-ins for Torch libraries share."""

from typing import Any

import torch
from torch import Tensor

from allpole._errors import ArgumentTypeError
from allpole.compat._errors import TensorError


def check_tensor(name: str, value: Any) -> Tensor:
    """Refuse all but a floating-point tensor."""
    if not isinstance(value, Tensor):
        raise ArgumentTypeError(
            f"{name} is {type(value).__name__}, but must be a tensor; use torch.as_tensor"
        )
    if not value.is_floating_point():
        raise TensorError(f"{name} is {value.dtype}, but must hold real floating-point numbers")
    return value


def like(value: Any, signal: Tensor) -> Tensor:
    """Return a number or a tensor on the signal's device, in its type or at least float32."""
    dtype = torch.promote_types(signal.dtype, torch.float32)
    if isinstance(value, (int, float)):  # Copying a number to a GPU would wait for it.
        return torch.full((), value, dtype=dtype, device=signal.device)
    return torch.as_tensor(value).to(signal.device, dtype)
