"""A feed-forward compressor. docs/compressor.md gives its equations."""

import math
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import allpole
from allpole import frequency_sampling
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.models._fields import Fields
from allpole.models._model import Effect
from allpole.models.compressor._curve import static_gain
from allpole.models.compressor._settings import (
    DECIBELS,
    HERTZ,
    MILLISECONDS,
    PLAIN,
    RATIO,
    SHARE,
    Setting,
)
from allpole.models.compressor._tone import TAP_COUNT, low_shelf, tap_resampler

Form: TypeAlias = Literal["default", "paper", "frequency-sampling"]

# The paper's starting point. At 44.1 kHz, 0.14 ms is its RMS coefficient of 0.3.
_PAPER_SETTINGS = {
    "threshold_db": -10.0,
    "ratio": 2.0,
    "attack_ms": 50.0,
    "release_ms": 50.0,
    "rms_ms": 0.14,
    "makeup_db": 0.0,
}
# These leave the sound as it is.
_FURTHER_SETTINGS = {
    "slow_mix": 0.0,
    "slow_attack_ms": 50.0,
    "slow_release_ms": 1000.0,
    "highpass_hz": 0.0,
    "shelf_hz": 500.0,
    "shelf_db": 0.0,
    "taps": np.eye(TAP_COUNT)[0],
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "default": _PAPER_SETTINGS | _FURTHER_SETTINGS,
    "paper": _PAPER_SETTINGS,
    "frequency-sampling": {k: v for k, v in _PAPER_SETTINGS.items() if k != "release_ms"},
}


class CompressorState(NamedTuple):
    """The state of each filter, in the order of the signal path."""

    power: Tensor | None = None
    gain: Tensor | None = None
    slow_gain: Tensor | None = None
    taps: Tensor | None = None
    shelf: Tensor | None = None
    highpass: Tensor | None = None


class Compressor(Effect):
    """A feed-forward compressor: RMS detector, hard knee, attack and release, make-up gain.

    Each setting is an attribute that can be read, as a tensor in the unit it names, and set.
    What trains is `raw`, a `ParameterDict` under the same names, whose every value gives a
    setting in range. A setting is a number, or an array that broadcasts against the batch axes.

    Parameters
    ----------
    sample_rate
        In Hz.
    form
        "paper" has the first six settings alone. "default" adds a slow smoother beside the
        first and a tone stage, which start with no effect. "frequency-sampling" is the paper's
        baseline: it filters by FFT, so it has no `release_ms` of its own and cannot stream.
    inverted
        Whether the output has the opposite polarity.
    dtype
        Of the parameters; Torch's default if None. The wider of it and the audio's type computes.
    threshold_db, ratio, makeup_db
        The static curve. The ratio is 1 or more, and may be `math.inf`.
    attack_ms, release_ms, rms_ms
        The 10% to 90% times of the gain's fall, of its rise and of the level detector.
    slow_mix, slow_attack_ms, slow_release_ms
        The slow smoother's share of the gain, from 0 to 1, and its times.
    taps, shelf_hz, shelf_db, highpass_hz
        The tone stage: an FIR filter `(..., K)`, a first-order low shelf and a first-order
        high-pass, which is off at 0 Hz.

    Examples
    --------
    >>> model = Compressor(44100, threshold_db=-20, ratio=4, attack_ms=5, release_ms=100)
    >>> model(torch.zeros(2, 512)).shape
    torch.Size([2, 512])
    """

    kind = "compressor"

    threshold_db = Setting(DECIBELS)
    ratio = Setting(RATIO)
    attack_ms = Setting(MILLISECONDS)
    release_ms = Setting(MILLISECONDS)
    rms_ms = Setting(MILLISECONDS)
    makeup_db = Setting(DECIBELS)
    slow_mix = Setting(SHARE)
    slow_attack_ms = Setting(MILLISECONDS)
    slow_release_ms = Setting(MILLISECONDS)
    highpass_hz = Setting(HERTZ)
    shelf_hz = Setting(HERTZ)
    shelf_db = Setting(DECIBELS)
    taps = Setting(PLAIN)

    def __init__(
        self,
        sample_rate: float,
        *,
        form: Form = "default",
        inverted: bool = False,
        dtype: torch.dtype | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(sample_rate)
        if form not in list(_SETTINGS):
            raise ArgumentError(f"form is {form!r}, but must be one of {', '.join(_SETTINGS)}")
        if unknown := sorted(settings.keys() - _SETTINGS[form].keys()):
            raise ArgumentError(
                f"{unknown[0]} is not a setting of the {form} form, "
                f"which has {', '.join(_SETTINGS[form])}"
            )
        self.form = form
        self.inverted = bool(inverted)
        self.raw = torch.nn.ParameterDict()
        for name, value in (_SETTINGS[form] | settings).items():
            raw = getattr(Compressor, name).to_raw(value, self.sample_rate)
            self.raw[name] = torch.nn.Parameter(raw.to(dtype or torch.get_default_dtype()))

    def settings(self) -> dict[str, Any]:
        """Return the form's settings in users' units, as numbers and lists."""
        return {name: getattr(self, name).tolist() for name in self.raw}

    def gain_db(self, x: Tensor) -> Tensor:
        """Return the gain that `(..., T)` audio gets before the make-up: 0 dB or less."""
        x = self._as_working_type(self._check_audio(x))
        gain, _ = self._gain(x, CompressorState(), self.sample_rate)
        return 20 * gain.log10() - self.makeup_db[..., None]

    def get_extra_state(self) -> Tensor:
        """Put the polarity and the offset, which do not train, in the `state_dict`."""
        return torch.tensor([self.inverted, self.offset_samples])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore what `get_extra_state` gave."""
        self.inverted, self.offset_samples = bool(state[0]), int(state[1])

    def extra_repr(self) -> str:
        """Describe the module when it is printed."""
        return f"{self.sample_rate:g} Hz, form={self.form!r}"

    def _process(self, x: Tensor, state: Any, sample_rate: float) -> tuple[Tensor, Any]:
        state = self._check_state(state)
        x = self._as_working_type(x)
        gain, state = self._gain(x, state, sample_rate)
        y = (-x if self.inverted else x) * gain
        if self.form != "default":
            return y, state
        b = self._taps_at(sample_rate)[..., None, :]
        y, taps = allpole.fir(y, b, state=state.taps, return_state=True)
        y, shelf = _shelve(y, self.shelf_hz, 10 ** (self.shelf_db / 20), sample_rate, state.shelf)
        y, highpass = _shelve(y, self.highpass_hz, 0, sample_rate, state.highpass)
        return y, state._replace(taps=taps, shelf=shelf, highpass=highpass)

    def _gain(
        self, x: Tensor, state: CompressorState, sample_rate: float
    ) -> tuple[Tensor, CompressorState]:
        """Return the gain, make-up included.

        Scaling a filter's input scales its output, so the threshold and the make-up ride through
        the filters and save passes over the signal. The state holds neither, and stays valid
        when they change between blocks.
        """
        threshold = 10 ** (self.threshold_db[..., None] / 10)
        makeup = 10 ** (self.makeup_db[..., None] / 20)
        slope = self.raw["ratio"].sigmoid()[..., None]  # That is, 1 - 1 / ratio.

        def coefficient(name: str) -> Tensor:
            # The raw value is the logit of the coefficient at the model's own rate.
            return -(logsigmoid(-self.raw[name]) * (self.sample_rate / sample_rate)).expm1()

        def one_pole(name: str, scale: Tensor | float = 1) -> tuple[Tensor, Tensor]:
            c = coefficient(name)[..., None]
            return (c * scale)[..., None], (c - 1)[..., None]

        def smooth(stage: str, last: Tensor | None) -> tuple[Tensor, Tensor]:
            times = coefficient(f"{stage}attack_ms"), coefficient(f"{stage}release_ms")
            first = makeup if last is None else makeup * last
            y, last = allpole.smooth(target, *times, state=first, return_state=True)
            return y, last / makeup

        detector = one_pole("rms_ms", 1 / threshold)
        if self.form == "frequency-sampling":
            target = static_gain(frequency_sampling(x * x, *detector), slope, makeup)
            # The smoother starts with no gain reduction, and an FFT at zero.
            return makeup + frequency_sampling(target - makeup, *one_pole("attack_ms")), state
        first_power = None if state.power is None else state.power / threshold
        power, last_power = allpole.iir(x * x, *detector, state=first_power, return_state=True)
        target = static_gain(power, slope, makeup)
        gain, last_gain = smooth("", state.gain)
        state = state._replace(power=last_power * threshold, gain=last_gain)
        if self.form == "paper":
            return gain, state
        slow_gain, last_slow_gain = smooth("slow_", state.slow_gain)
        mix = self.slow_mix[..., None].to(gain.dtype)
        return gain.lerp(slow_gain, mix), state._replace(slow_gain=last_slow_gain)

    def _taps_at(self, sample_rate: float) -> Tensor:
        taps = self.taps
        if taps.ndim == 0 or taps.shape[-1] == 0:
            raise ArgumentError(
                f"taps has the shape {tuple(taps.shape)}, but needs a tap or more on its last "
                "axis; pass [1.0] for no filter"
            )
        if sample_rate == self.sample_rate:
            return taps
        # The host shifts by whole samples; the fraction that remains goes into the taps.
        exact_offset = self.offset_samples * sample_rate / self.sample_rate
        delay = exact_offset - self._offset_at(sample_rate)
        matrix = tap_resampler(taps.shape[-1], self.sample_rate, sample_rate, delay)
        return taps @ torch.from_numpy(matrix).to(taps)

    def _offset_at(self, sample_rate: float) -> int:
        # Rounding down leaves the taps a delay to make; an advance would boost the treble.
        return math.floor(self.offset_samples * sample_rate / self.sample_rate)

    def _as_working_type(self, x: Tensor) -> Tensor:
        """Check that the settings fit the batch, and never round them to the audio's type."""
        for name, raw in self.raw.items():
            shape = tuple(raw.shape[:-1] if name == "taps" else raw.shape)
            sizes = zip(reversed(shape), reversed(x.shape[:-1]), strict=False)
            if any(own != full and 1 not in (own, full) for own, full in sizes):
                raise ArgumentError(
                    f"{name} has the batch axes {shape}, but x has {tuple(x.shape[:-1])}; "
                    "give one value, or one for each row"
                )
        return x.to(torch.promote_types(x.dtype, self.threshold_db.dtype))

    def _check_state(self, state: Any) -> CompressorState:
        if state is None:
            return CompressorState()
        if self.form == "frequency-sampling":
            raise ArgumentError('the frequency-sampling form cannot stream; use form="paper"')
        if not isinstance(state, CompressorState):
            raise ArgumentTypeError(
                f"state is {type(state).__name__}, but must be what a compressor returned "
                "with return_state=True"
            )
        return state

    def _to_fields(self) -> dict[str, Any]:
        # Converting in float64 keeps a float32 model's short times exact.
        settings = {
            name: getattr(Compressor, name).scale.to_setting(raw.double(), self.sample_rate)
            for name, raw in self.raw.items()
        }
        settings.setdefault("release_ms", settings["attack_ms"])
        form = "default" if self.form == "default" else "paper"
        return {"form": form, "inverted": self.inverted} | {
            name: _without_rounding_noise(settings[name]) for name in _SETTINGS[form]
        }

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        form: Any = fields.choice("form", ["default", "paper"])
        settings: dict[str, Any] = {}
        for name in _SETTINGS[form]:
            scale = getattr(cls, name).scale
            settings[name] = (
                fields.array(name, [None])
                if name == "taps"
                else fields.number(name, least=scale.least, most=scale.most)
            )
        inverted = fields.flag("inverted")
        return cls(sample_rate, form=form, inverted=inverted, dtype=torch.float64, **settings)


def _shelve(
    x: Tensor, corner_hz: Tensor, low_gain: Tensor | float, sample_rate: float, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    b, a = low_shelf(corner_hz, low_gain, sample_rate)
    return allpole.iir(x, b[..., None, :], a[..., None, :], state=state, return_state=True)


def _without_rounding_noise(setting: Tensor) -> Any:
    """Keep 12 digits, so that a file says 100 where the trip through `raw` left 99.999...97."""
    return np.vectorize(lambda value: float(f"{value:.12g}"), [float])(setting.tolist()).tolist()
