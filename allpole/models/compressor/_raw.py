"""The unconstrained parameters in which the Torch module stores its settings.

The ratio and the three times of the paper's form are stored as the paper trains them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._module import check_storable, stored
from allpole.models.compressor._path import FASTEST_DECAY, TIME_CONSTANTS_PER_RISE
from allpole.models.compressor._settings import MOST_DB, SETTINGS, UNUSED

_LARGEST_RAW = FASTEST_DECAY  # Stands in for infinity.
_WIDEST_DB = 100.0


class Scale(NamedTuple):
    """Maps a raw parameter to its setting and back. Both functions take the sample rate too."""

    to_setting: Callable[[Tensor, float], Tensor]
    to_raw: Callable[[Tensor, float], Tensor] = lambda value, _: value


def _reflected(raw: Tensor) -> Tensor:
    """Unlike `abs`, this has a slope at zero, so a stage that starts switched off can learn."""
    return torch.where(raw < 0, -raw, raw)


def _clamped(raw: Tensor) -> Tensor:
    return raw.clamp(-_LARGEST_RAW, _LARGEST_RAW)


def _milliseconds(raw: Tensor, sample_rate: float) -> Tensor:
    """The raw value is the logit of the coefficient at the model's own rate."""
    time_ms = (-1000 * TIME_CONSTANTS_PER_RISE / sample_rate) / logsigmoid(-_clamped(raw))
    return torch.where(raw >= _LARGEST_RAW, 0, time_ms)


def _raw_time(time_ms: Tensor, sample_rate: float) -> Tensor:
    return _clamped((1000 * TIME_CONSTANTS_PER_RISE / sample_rate / time_ms.abs()).expm1().log())


_SCALES = {
    "linear": Scale(lambda raw, _: raw),
    "decibels": Scale(lambda raw, _: raw.clamp(-MOST_DB, MOST_DB)),
    "width": Scale(lambda raw, _: _reflected(raw).clamp(max=_WIDEST_DB)),
    "ratio": Scale(lambda raw, _: 1 + _clamped(raw).exp(), lambda r, _: _clamped((r - 1).log())),
    "time": Scale(_milliseconds, _raw_time),
    "frequency": Scale(lambda raw, _: _clamped(_reflected(raw)).expm1(), lambda hz, _: hz.log1p()),
    "share": Scale(lambda raw, _: _reflected((raw + 1) % 2 - 1)),
}


def check_form(model: Any, name: str) -> None:
    """Refuse to add a setting to one of the paper's forms."""
    if model.form != "default":
        raise ArgumentError(f'{name} is not a setting of the {model.form} form; use form="default"')


class Attribute:
    """An attribute in users' units that is stored in the module's `raw` parameters."""

    def __init__(self, name: str) -> None:
        self.name, self.scale = name, _SCALES[str(SETTINGS[name].scale)]

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        if self.name in model.raw:
            return self.scale.to_setting(model.raw[self.name], model.sample_rate)
        if self.name in UNUSED:
            return model.raw["ratio"].new_tensor(UNUSED[self.name])
        raise AttributeError(self.name)

    def __set__(self, model: Any, value: Any) -> None:
        if self.name not in model.raw:
            check_form(model, self.name)
        old = model.raw.get(self.name, torch.nn.Parameter(model.raw["ratio"].new_empty(0)))
        model.raw[self.name] = stored(old, self.to_raw(value, model.sample_rate))

    def to_raw(self, value: Any, sample_rate: float) -> Tensor:
        """Check a number, or an array of them, and return its raw value in float64."""
        check_storable(self.name, value)
        try:
            value = value.cpu() if isinstance(value, Tensor) else value
            values = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError):
            raise ArgumentTypeError(
                f"{self.name} is {value!r}, but must be a number or an array of numbers"
            ) from None
        bounds = SETTINGS[self.name].bounds
        least, most = bounds.get("least", -math.inf), bounds.get("most", math.inf)
        may_be_infinite = self.name == "ratio"
        allowed = (values >= least) & (values <= most) & (values.isfinite() | may_be_infinite)
        if not allowed.all():
            limits = {"at least": least, "at most": most}
            stated = [f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit)]
            wanted = ", ".join(["a number" if may_be_infinite else "a finite number", *stated])
            raise ArgumentError(f"{self.name} is {values[~allowed][0]:g}, but must be {wanted}")
        return self.scale.to_raw(values, sample_rate).clone()
