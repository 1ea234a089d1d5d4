"""What every model supplies to the model file, and the way every effect streams."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch.nn.functional import pad

from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._fields import Fields


def check_sample_rate(sample_rate: Any) -> float:
    """Return a sample rate in Hz as a float, or say what is wrong with it."""
    if not isinstance(sample_rate, numbers.Real) or not 0 < float(sample_rate) < math.inf:
        raise ArgumentError(f"sample_rate is {sample_rate!r}, but must be a positive number of Hz")
    return float(sample_rate)


class Model(torch.nn.Module, ABC):
    """A module that `save` can write and `load` can read.

    Fields are a promise: once released, a field keeps its name, unit and effect on the output,
    and a field added later is optional, with a default that leaves old files as they sounded.
    """

    kind: ClassVar[str]
    """The file's "model" field."""

    def __init__(self, sample_rate: float) -> None:
        super().__init__()
        self.sample_rate = check_sample_rate(sample_rate)

    @abstractmethod
    def _to_fields(self) -> dict[str, Any]:
        """Return the file's "parameters", in users' units. Tensors and arrays become lists."""

    @classmethod
    @abstractmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        """Build the model, in float64 on the CPU. A field left unread is an error."""


class Effect(Model):
    """A model that turns audio into audio, whole or block by block.

    Attributes
    ----------
    sample_rate
        The rate in Hz that the model was made for, and assumes unless told another.
    offset_samples
        How many samples, at `sample_rate`, the fitted wet recording lay behind this module's
        output; negative if it led. A causal module cannot lead, so it leaves this shift to its
        host, as a plug-in does. `render` and `allpole apply` make it.
    """

    offset_samples: int = 0

    def forward(
        self,
        x: torch.Tensor,
        *,
        state: Any = None,
        return_state: bool = False,
        sample_rate: float | None = None,
    ) -> Any:
        """Process audio.

        Parameters
        ----------
        x
            Floating-point audio, `(..., T)`. Rows are processed independently.
        state
            What the call on the block before returned; None starts from rest at time zero.
            Blocks may have any length, and together give the output of a single call.
        return_state
            Return `(y, state)`. The state is a named tuple whose layout is the model's own.
        sample_rate
            The rate of `x` in Hz, if it is not the model's. Times and frequencies are kept.

        Returns
        -------
        torch.Tensor
            The output, `(..., T)`, in the type of `x`; half types give float32.
        """
        x = self._check_audio(x)
        rate = self.sample_rate if sample_rate is None else check_sample_rate(sample_rate)
        y, state = self._process(x, state, rate)
        y = y.to(x.dtype)
        return (y, state) if return_state else y

    def render(self, x: torch.Tensor, *, sample_rate: float | None = None) -> torch.Tensor:
        """Process a whole signal and shift it by `offset_samples`, as `allpole apply` does.

        The output lines up with the fitted wet recording. The arguments are those of `forward`.
        """
        x = self._check_audio(x)
        rate = self.sample_rate if sample_rate is None else check_sample_rate(sample_rate)
        offset = self._offset_at(rate)
        early, late = max(-offset, 0), max(offset, 0)
        y = self(pad(x, (0, early)), sample_rate=rate)
        return pad(y, (late, 0))[..., early : early + x.shape[-1]]

    def _offset_at(self, sample_rate: float) -> int:
        return round(self.offset_samples * sample_rate / self.sample_rate)

    @staticmethod
    def _check_audio(x: Any) -> torch.Tensor:
        if not isinstance(x, torch.Tensor) or not x.is_floating_point():
            came = x.dtype if isinstance(x, torch.Tensor) else type(x).__name__
            raise ArgumentTypeError(
                f"x is {came}, but must be a floating-point tensor with full scale at 1; "
                "convert it with torch.as_tensor and scale integer audio"
            )
        if x.ndim == 0:
            raise ArgumentError("x is a scalar, but must have the shape (..., T), with time last")
        return x.to(torch.promote_types(x.dtype, torch.float32))

    @abstractmethod
    def _process(self, x: torch.Tensor, state: Any, sample_rate: float) -> tuple[torch.Tensor, Any]:
        """Return the output and the next state. `x` is float32 or float64, and may be empty."""
