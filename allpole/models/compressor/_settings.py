"""The compressor's settings: users' units outside, unconstrained parameters inside.

The ratio and the three times of the paper's form are stored as the paper trains them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from allpole import design
from allpole._errors import ArgumentError, ArgumentTypeError

# Stands in for infinity: in float64, exp(-40) vanishes beside 1.
_LARGEST_RAW = 40.0
_MOST_DB = 300.0  # As a power, this still fits float32.


@dataclass(frozen=True)
class Scale:
    """Maps a raw parameter to its setting and back. Both functions take the sample rate too."""

    to_setting: Callable[[Tensor, float], Tensor]
    to_raw: Callable[[Tensor, float], Tensor]
    least: float = -math.inf
    most: float = math.inf
    infinite: bool = False


def _reflected(raw: Tensor) -> Tensor:
    """Unlike `abs`, this has a slope at zero, so a stage that starts switched off can learn."""
    return torch.where(raw < 0, -raw, raw)


def _clamped(raw: Tensor) -> Tensor:
    return raw.clamp(-_LARGEST_RAW, _LARGEST_RAW)


PLAIN = Scale(lambda raw, _: raw, lambda value, _: value)
DECIBELS = Scale(lambda raw, _: raw.clamp(-_MOST_DB, _MOST_DB), PLAIN.to_raw, -_MOST_DB, _MOST_DB)
RATIO = Scale(
    lambda raw, _: 1 + _clamped(raw).exp(),
    lambda ratio, _: _clamped((ratio - 1).log()),
    1,
    infinite=True,
)
MILLISECONDS = Scale(
    lambda raw, rate: 1000 * design.coefficient_to_time(_clamped(raw).sigmoid(), sample_rate=rate),
    lambda ms, rate: _clamped(design.time_to_coefficient(ms / 1000, sample_rate=rate).logit()),
    0,
)
HERTZ = Scale(lambda raw, _: _clamped(_reflected(raw)).expm1(), lambda hz, _: hz.log1p(), 0)
SHARE = Scale(lambda raw, _: _reflected((raw + 1) % 2 - 1), PLAIN.to_raw, 0, 1)


class Setting:
    """An attribute in users' units that is stored in the module's `raw` parameters."""

    def __init__(self, scale: Scale) -> None:
        self.scale = scale

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        if self.name not in model.raw:
            raise AttributeError(self.name)
        return self.scale.to_setting(model.raw[self.name], model.sample_rate)

    def __set__(self, model: Any, value: Any) -> None:
        if self.name not in model.raw:
            raise ArgumentError(
                f'{self.name} is not a setting of the {model.form} form; use form="default"'
            )
        old, raw = model.raw[self.name], self.to_raw(value, model.sample_rate)
        if raw.shape == old.shape:
            with torch.no_grad():
                old.copy_(raw)  # An optimiser that holds the parameter keeps working.
        else:
            model.raw[self.name] = torch.nn.Parameter(raw.to(old), old.requires_grad)

    def to_raw(self, value: Any, sample_rate: float) -> Tensor:
        """Check a number, or an array of them, and return its raw value in float64."""
        if isinstance(value, Tensor) and value.requires_grad:
            raise ArgumentError(
                f"{self.name} requires a gradient, which storing it would drop; detach it, or "
                "pass it for one call with torch.func.functional_call"
            )
        try:
            values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError):
            raise ArgumentTypeError(
                f"{self.name} is {value!r}, but must be a number or an array of numbers"
            ) from None
        scale = self.scale
        allowed = (values >= scale.least) & (values <= scale.most)
        if not scale.infinite:
            allowed &= values.isfinite()
        if not allowed.all():
            limits = {"at least": scale.least, "at most": scale.most}
            stated = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
            wanted = ", ".join(["a number" if scale.infinite else "a finite number", *stated])
            raise ArgumentError(f"{self.name} is {values[~allowed][0]:g}, but must be {wanted}")
        return scale.to_raw(values, sample_rate).clone()
