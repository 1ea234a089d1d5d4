"""The compressor on NumPy arrays, and what it shares with the Torch module."""

import math
from typing import Any

import allpole
from allpole._core.devices import send
from allpole._core.operands import namespace_of
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._model import Effect
from allpole.models._plain import PlainEffect
from allpole.models.compressor._path import CompressorState, coefficients, gain, static_gain, tone
from allpole.models.compressor._settings import NAMES, Settings, read_settings
from allpole.models.compressor._tone import tap_resampler
from allpole.protocol import Array


class CompressorBase(Effect):
    """Runs the signal path at any sample rate."""

    kind = "compressor"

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
        factor, state = gain(xp, filters, c, x, state, curve)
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
        delay = self.offset_samples * sample_rate / self.sample_rate - self._offset_at(sample_rate)
        matrix = tap_resampler(taps.shape[-1], self.sample_rate, sample_rate, delay)
        return taps @ send(matrix, taps.device, taps.dtype)

    def _offset_at(self, sample_rate: float) -> int:
        # Rounding down leaves the taps a delay to make; an advance would boost the treble.
        return math.floor(self.offset_samples * sample_rate / self.sample_rate)


class PlainCompressor(CompressorBase, PlainEffect):
    """`Compressor` on NumPy arrays."""

    _read = read_settings

    def settings(self) -> dict[str, Any]:
        """Return the form's settings in users' units, as numbers and lists."""
        return {name: getattr(self, name).tolist() for name in NAMES[self.form]}

    def _process(self, x: Array, state: Any, sample_rate: float) -> tuple[Array, Any]:
        x = x.astype(float, copy=False)
        return self._run(self._values, x, state, sample_rate, allpole, static_gain)
