"""An effect as a Torch module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from allpole._core.operands import check_sample_rate
from allpole._errors import ArgumentError
from allpole.models._model import Effect
from allpole.protocol import Array


class EffectModule(Effect, torch.nn.Module):
    """An effect whose settings train."""

    _array_type = Tensor

    def __init__(self, sample_rate: float) -> None:
        super().__init__()
        self.sample_rate = check_sample_rate(sample_rate)

    def render(self, x: Array, *, sample_rate: float | None = None) -> Array:
        """Process a whole signal and shift it by `offset_samples`, as `allpole apply` does.

        The output lines up with the fitted wet recording. The arguments are those of `forward`,
        but `x` may also be a NumPy array, and then a NumPy array comes back.
        """
        if not isinstance(x, np.ndarray) or x.dtype.kind != "f":
            return super().render(x, sample_rate=sample_rate)
        # Torch takes no negative strides, foreign byte order or read-only memory.
        copy = np.array(x, np.float64 if x.itemsize > 4 else np.float32)
        audio = torch.from_numpy(copy).to(next(self.parameters()).device)
        with torch.no_grad():
            return super().render(audio, sample_rate=sample_rate).numpy(force=True)


def check_storable(name: str, value: Any) -> None:
    """Refuse to make a setting of a value that is part of a graph."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ArgumentError(
            f"{name} requires a gradient, which storing it would drop; detach it, or "
            "pass it for one call with torch.func.functional_call"
        )


def stored(old: Tensor, raw: Tensor) -> Tensor:
    """Return the parameter `old` with a new value, or a parameter like it if the shape differs."""
    if raw.shape != old.shape:
        return torch.nn.Parameter(raw.to(old), old.requires_grad)
    with torch.no_grad():
        return old.copy_(raw)  # An optimiser that holds the parameter keeps working.
