"""How the Torch modules of both forms keep their settings in parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from allpole._core.devices import has_float64, send, widened
from allpole.models._fields import Fields, as_fields
from allpole.models._module import EffectModule, check_storable, default_device, stored
from allpole.models.phaser._plain import PhaserBase, PhaserState, PlainPhaser
from allpole.models.phaser._settings import LATER, read_settings

_IN_EVERY_RANGE = 0.5


class Scale(NamedTuple):
    """A setting that trains as the parameter `prefix + name`."""

    prefix: str = ""
    to_raw: Callable[[Tensor], Tensor] = torch.clone
    to_setting: Callable[[Tensor], Tensor] = lambda raw: raw


def readable(settings: Any) -> Any:
    """Fill in settings on the meta device, which have no values, so that others can be checked."""
    if isinstance(settings, dict):
        return {name: readable(value) for name, value in settings.items()}
    if isinstance(settings, list):
        return [readable(value) for value in settings]
    is_meta = isinstance(settings, Tensor) and settings.is_meta
    return np.full(settings.shape, _IN_EVERY_RANGE) if is_meta else settings


class PhaserModule(PhaserBase, EffectModule):
    """A phaser whose settings are checked as those of a file are, however they are given."""

    form: ClassVar[str]
    _layout: ClassVar[Any]
    """The named tuple of the form's settings."""
    _scales: ClassVar[dict[str, Scale]]
    """The settings that train, in the order of their parameters."""

    @staticmethod
    def state_at(position: int | Tensor) -> PhaserState:
        """Return a state with the filters at rest and the LFO where it is at sample `position`.

        To train on a batch of excerpts from one recording, pass their first samples' numbers.
        """
        return PhaserBase.state_at(torch.as_tensor(position))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, scale in vars(cls).get("_scales", {}).items():
            if scale.prefix:
                setattr(cls, name, property(partial(PhaserModule._setting, name=name)))

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch's own tools swap parameters, and put plain tensors in the place of removed ones.
        scale = self._scales.get(name, Scale())
        is_swap = isinstance(value, torch.nn.Parameter) or (
            isinstance(value, Tensor) and name in self._scales and name not in self._parameters
        )
        if name not in self._layout._fields or name == "mlp" or (is_swap and not scale.prefix):
            super().__setattr__(name, value)
            return
        check_storable(name, value)
        values = read_settings(as_fields(**readable(self._settings()._asdict()) | {name: value}))
        self._store(name, getattr(values, name))
        self._check_settings()

    def _check_settings(self) -> None:
        if any(parameter.is_meta for parameter in self.parameters()):
            return
        values = read_settings(as_fields(**self._to_fields()))
        PlainPhaser(self.sample_rate, values)._check_settings()

    def _setting(self, name: str) -> Any:
        scale = self._scales.get(name)
        key = name if scale is None else scale.prefix + name
        # A module that an earlier release saved whole lacks the later settings.
        value = getattr(self, key, None) if name in LATER else getattr(self, key)
        return value if scale is None or value is None else scale.to_setting(widened(value))

    def _settings(self) -> Any:
        return self._layout(*[self._setting(name) for name in self._layout._fields])

    def _store(self, name: str, value: Any) -> None:
        scale = self._scales.get(name)
        name = name if scale is None else scale.prefix + name
        if scale is not None and value is not None:
            raw = scale.to_raw(torch.tensor(value, device="cpu"))
            old = self._parameters.get(name)
            device = next((each.device for each in self.parameters()), default_device())
            raw = send(raw, device, None if has_float64(device) else torch.float32)
            value = torch.nn.Parameter(raw) if old is None else stored(old, raw)
        super().__setattr__(name, value)

    def _store_arguments(self, arguments: dict[str, Any]) -> None:
        """Check and keep those of a constructor's arguments that are settings."""
        settings = {name: arguments.get(name) for name in self._layout._fields}
        self._store_all(read_settings(as_fields(**settings | {"form": self.form})))
        self._check_settings()

    def _store_all(self, values: Any) -> None:
        for name in dict.fromkeys([*self._scales, *values._fields]):
            if name not in ("form", "mlp"):
                self._store(name, getattr(values, name))

    def _to_fields(self) -> dict[str, Any]:
        return {name: v for name, v in self._settings()._asdict().items() if v is not None}

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        # Layers draw their initial weights, which must not move the caller's random sequence.
        with torch.random.fork_rng(devices=[]):
            model = cls(sample_rate)
        model._store_all(read_settings(fields))
        return model
