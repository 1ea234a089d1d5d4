"""The compressor on NumPy arrays, and what it shares with the Torch module."""

import math
from typing import Any

import numpy as np

import allpole
from allpole._core.devices import send
from allpole._core.operands import namespace_of
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._model import Effect
from allpole.models._plain import PlainEffect
from allpole.models._setting import least_version
from allpole.models.compressor._path import (
    CompressorState,
    coefficients,
    delay,
    gain,
    listen,
    static_gain,
    tone,
)
from allpole.models.compressor._settings import SETTINGS, UNUSED, Settings, in_use, read_settings
from allpole.models.compressor._tone import tap_resampler
from allpole.protocol import Array


class CompressorBase(Effect):
    """Runs the signal path at any sample rate."""

    kind = "compressor"
    lookahead_ms: float

    def _run(
        self, settings: Settings, x: Array, state: Any, rate: float, filters: Any, curve: Any
    ) -> tuple[Array, CompressorState]:
        xp, state = namespace_of(x), CompressorState() if state is None else state
        if not isinstance(state, CompressorState):
            raise ArgumentTypeError(
                f"state is {type(state).__name__}, but must be what a compressor returned "
                "with return_state=True"
            )
        if settings.taps is not None:
            settings = settings._replace(taps=self._taps_at(settings.taps, rate))
        c = coefficients(xp, settings, self.sample_rate, rate)
        factor, state = gain(xp, filters, c, *listen(xp, filters, c, x, state), curve)
        x, state = delay(xp, x, self._lookahead_at(rate), state)
        return tone(filters, c, (-x if settings.inverted else x) * factor, state)

    def _taps_at(self, taps: Array, sample_rate: float) -> Array:
        if taps.ndim == 0 or taps.shape[-1] == 0:
            raise ArgumentError(
                f"taps has the shape {tuple(taps.shape)}, but needs a tap or more on its last "
                "axis; pass [1.0] for no filter"
            )
        if sample_rate == self.sample_rate:
            return taps
        # The host shifts by whole samples; the fraction that remains goes into the taps.
        fraction = self.offset_samples * sample_rate / self.sample_rate % 1
        matrix = tap_resampler(taps.shape[-1], self.sample_rate, sample_rate, fraction)
        return taps @ send(matrix, taps.device, taps.dtype)

    def _offset_at(self, sample_rate: float) -> int:
        # Rounding down leaves the taps a delay to make; an advance would boost the treble.
        offset = math.floor(self.offset_samples * sample_rate / self.sample_rate)
        return offset - self._lookahead_at(sample_rate)

    def _lookahead_at(self, sample_rate: float) -> int:
        return math.floor(self.lookahead_ms * sample_rate / 1000 + 0.5)

    def _least_version(self) -> int:
        return least_version(SETTINGS, self._to_fields())


class PlainCompressor(CompressorBase, PlainEffect):
    """`Compressor` on NumPy arrays."""

    _read = read_settings

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        return np.float64(UNUSED[name]) if value is None and name in UNUSED else value

    def settings(self) -> dict[str, Any]:
        """Return the settings in users' units, with the optional ones that are in use."""
        return in_use(self._values)

    def _to_fields(self) -> dict[str, Any]:
        return {"form": self.form, "inverted": self.inverted} | self.settings()

    def _process(self, x: Array, state: Any, sample_rate: float) -> tuple[Array, Any]:
        x = x.astype(float, copy=False)
        return self._run(self._values, x, state, sample_rate, allpole, static_gain)
