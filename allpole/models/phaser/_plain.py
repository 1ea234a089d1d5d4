"""The phaser on NumPy arrays, and what it shares with the Torch modules of both forms."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

import allpole
from allpole._core.arguments import fits_within
from allpole._core.devices import float64_device, has_float64, send, widened
from allpole._core.operands import namespace_of
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._fields import as_json
from allpole.models._model import Effect
from allpole.models._plain import PlainEffect
from allpole.models._setting import least_version
from allpole.models.phaser import _paper_path, _path
from allpole.models.phaser._divergence import check_divergence
from allpole.models.phaser._settings import LATER, SETTINGS, read_settings
from allpole.protocol import Array

# Coefficients at every sample take some 30 times the memory of the audio.
_CHUNK_SAMPLES = 2**15


class PhaserState(NamedTuple):
    """The number of the next sample, and what the filters remember; None at rest.

    The LFO is computed from that number, not accumulated, so its phase never drifts.
    """

    position: Array
    filters: Any = None


class PhaserBase(Effect):
    """A filter that an LFO sweeps, computed in float64."""

    kind = "phaser"

    @staticmethod
    def state_at(position: int | Array) -> PhaserState:
        """Return a state with the filters at rest and the LFO where it is at sample `position`."""
        xp = namespace_of(position)
        position = xp.asarray(position)
        if not xp.isdtype(position.dtype, ("integral", "bool")):
            raise ArgumentTypeError(
                f"position holds {position.dtype}, but must count samples; round it to integers"
            )
        return PhaserState(position)

    def settings(self) -> dict[str, Any]:
        """Return the settings as numbers and lists. Each can be read and assigned by its name."""
        values = self._settings()._asdict()
        hidden = ["form", "mlp", *(name for name in LATER if values.get(name) is None)]
        return {name: as_json(values[name]) for name in values if name not in hidden}

    def break_hz(self, seconds: Array, *, channel: int = 0) -> Array:
        """Return the stages' break frequency at each of the times; channel 0 is the left."""
        xp, settings = namespace_of(seconds), self._settings()
        if settings.form == "default":
            hz = _path.break_hz(xp, settings, widened(seconds), channel)
        else:
            p = _paper_path.poles(xp, settings, widened(seconds))
            hz = self.sample_rate / math.pi * (1 - p) / (1 + p)
        device = getattr(seconds, "device", None)
        return hz if has_float64(device) else send(hz, device, xp.float32)

    @abstractmethod
    def _settings(self) -> Any:
        """Return the settings of the model's form, in float64."""

    def _least_version(self) -> int:
        return least_version(SETTINGS, self._to_fields())

    def _process(self, x: Array, state: Any, sample_rate: float) -> tuple[Array, PhaserState]:
        xp, settings = namespace_of(x), self._settings()
        device = float64_device(x.device)
        if state is None:
            state = PhaserState(xp.zeros((), dtype=xp.int64, device=device))
        if not isinstance(state, PhaserState):
            raise ArgumentTypeError(
                f"state is {type(state).__name__}, but must be what this phaser returned for the "
                "block before, or come from state_at"
            )
        position, filters = send(state.position, device), state.filters
        if not fits_within(position.shape, x.shape[:-1]):
            raise ArgumentError(
                f"state has positions of shape {tuple(position.shape)}, but x has the batch axes "
                f"{tuple(x.shape[:-1])}; give state_at one position, or one for each row"
            )
        if x.shape[-1] == 0:
            return x, state
        process = (_path if settings.form == "default" else _paper_path).process
        outputs, rates = [], (self.sample_rate, sample_rate)
        for chunk in _chunks(send(x, device)):
            samples = position[..., None] + xp.arange(chunk.shape[-1], device=device)
            y, filters = process(
                xp, allpole, settings, widened(chunk), widened(samples), filters, rates
            )
            outputs.append(y)
            position = position + chunk.shape[-1]
        return send(xp.concat(outputs, axis=-1), x.device, x.dtype), PhaserState(position, filters)


def _chunks(x: Array) -> Any:
    if isinstance(x, np.ndarray):
        return np.split(x, range(_CHUNK_SAMPLES, x.shape[-1], _CHUNK_SAMPLES), axis=-1)
    return x.split(_CHUNK_SAMPLES, dim=-1)  # Unlike slices, these share one backward pass.


class PlainPhaser(PlainEffect, PhaserBase):
    """`Phaser` or `PaperPhaser` on NumPy arrays."""

    _read = read_settings

    def _settings(self) -> Any:
        return self._values

    def _check_settings(self) -> None:
        check_divergence(self)
