"""The compressor as a Torch module."""

from typing import Any, Literal, Self, TypeAlias

import torch
from torch import Tensor

import allpole
from allpole._core.devices import float64_device, send, widened
from allpole._core.operands import namespace_of
from allpole._errors import ArgumentError
from allpole.models._fields import Fields, as_fields
from allpole.models._module import EffectModule, default_device
from allpole.models.compressor._curve import quick_static_gain
from allpole.models.compressor._path import CompressorState, coefficients, gain, listen
from allpole.models.compressor._plain import CompressorBase
from allpole.models.compressor._raw import Attribute, check_form
from allpole.models.compressor._settings import (
    NAMES,
    SETTINGS,
    UNTRAINED,
    UNUSED,
    Settings,
    in_use,
    read_settings,
    rounded,
)

Form: TypeAlias = Literal["default", "paper", "frequency-sampling"]
_CHOICES = {name: list(each.choices) for name, each in SETTINGS.items() if each.choices}


class Compressor(CompressorBase, EffectModule):
    """A feed-forward compressor: a detector, a static curve, attack and release, make-up gain.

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
    knee_db, mix, sidechain_hz
        The width of a soft knee, the compressed signal's share of the output, from 0 to 1, and the
        corner of a high-pass before the detector. Each joins `raw`, and so trains, once it is given
        or assigned. Start a knee or a high-pass above 0.
    detector : {"paper", "peak", "rms", "envelope", "decibel", "decoupled"}
        What attack and release act on: the gain, the magnitude, the power, the RMS level, or for
        the last two the gain in decibels. With all but the first, `rms_ms` starts at 0.
    link : {"none", "average", "maximum", "mid"}
        How the channels of `(..., channels, T)` audio are combined to share one gain.
    lookahead_ms : float
        How early the detector hears the audio, up to 100 ms. It delays the output, which
        `render` undoes. Like the detector and the link, it is chosen and does not train.

    Examples
    --------
    >>> model = Compressor(44100, threshold_db=-20, ratio=4, attack_ms=5, release_ms=100)
    >>> model(torch.zeros(2, 512)).shape
    torch.Size([2, 512])
    """

    detector: str
    link: str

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
        if form not in list(NAMES):
            raise ArgumentError(f"form is {form!r}, but must be one of {', '.join(NAMES)}")
        optional = list(UNUSED) if form == "default" else []
        if unknown := sorted(settings.keys() - NAMES[form] - set(optional)):
            raise ArgumentError(
                f"{unknown[0]} is not a setting of the {form} form, "
                f"which has {', '.join(NAMES[form] + optional)}"
            )
        self.form = form
        self.inverted = bool(inverted)
        self.raw = torch.nn.ParameterDict()
        if settings.get("detector", "paper") != "paper":
            settings.setdefault("rms_ms", 0.0)
        dtype, device = dtype or torch.get_default_dtype(), default_device()
        device = float64_device(device) if dtype == torch.float64 else device
        for name in NAMES[form]:
            value = settings.get(name, SETTINGS[name].start)
            raw = getattr(Compressor, name).to_raw(value, self.sample_rate)
            self.raw[name] = torch.nn.Parameter(send(raw, device, dtype))
        for name in optional:
            if name in settings:
                setattr(self, name, settings[name])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in UNTRAINED:
            check_form(self, name)
            value = SETTINGS[name].read(as_fields(**{name: value}), name)
        super().__setattr__(name, value)

    def settings(self) -> dict[str, Any]:
        """Return the settings in users' units, with the optional ones that are in use."""
        return {name: getattr(self, name).tolist() for name in self.raw} | self._choices()

    def gain_db(self, x: Tensor) -> Tensor:
        """Return the gain that `(..., T)` audio gets before the make-up: 0 dB or less."""
        x = self._as_working_type(self._check_audio(x))
        xp = namespace_of(x)
        c = coefficients(xp, self._values(), self.sample_rate, self.sample_rate)
        heard, state = listen(xp, self._filters, c, x, CompressorState())
        factor, _ = gain(xp, self._filters, c, heard, state, quick_static_gain)
        return torch.broadcast_tensors(20 * (factor / c.makeup).log10(), x)[0]

    def get_extra_state(self) -> Tensor:
        """Put the polarity, the offset and any other choices in the `state_dict`."""
        state = [self.inverted, self.offset_samples]
        if self._choices():
            state += [options.index(getattr(self, name)) for name, options in _CHOICES.items()]
            state.append(round(1e6 * self.lookahead_ms))
        return torch.tensor(state, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore what `get_extra_state` gave."""
        self.inverted, self.offset_samples = bool(state[0]), int(state[1])
        if self.form == "default":
            detector, link, lookahead_ns = map(int, state[2:]) if len(state) > 2 else (0, 0, 0)
            self.detector, self.link = _CHOICES["detector"][detector], _CHOICES["link"][link]
            self.lookahead_ms = lookahead_ns / 1e6

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """Take on the optional parameters of a `state_dict`, and switch off those that it lacks."""
        if self.form == "default" and (ratio := state_dict.get(f"{prefix}raw.ratio")) is not None:
            for name in (name for name in UNUSED if name not in UNTRAINED):
                if (key := f"{prefix}raw.{name}") not in state_dict and name in self.raw:
                    state_dict[key] = ratio.new_full(self.raw[name].shape, UNUSED[name])
                elif key in state_dict and name not in self.raw:
                    setattr(
                        self, name, torch.full(state_dict[key].shape, UNUSED[name], device="cpu")
                    )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"{self.sample_rate:g} Hz, form={self.form!r}"

    def _process(self, x: Tensor, state: Any, sample_rate: float) -> tuple[Tensor, Any]:
        if state is not None and self.form == "frequency-sampling":
            raise ArgumentError('the frequency-sampling form cannot stream; use form="paper"')
        x = self._as_working_type(x)
        return self._run(self._values(), x, state, sample_rate, self._filters, quick_static_gain)

    @property
    def _filters(self) -> Any:
        return _BySpectra if self.form == "frequency-sampling" else allpole

    def _choices(self) -> dict[str, Any]:
        chosen = {name: getattr(self, name) for name in UNTRAINED}
        return {name: value for name, value in chosen.items() if value != UNUSED[name]}

    def _values(self, wide: bool = False) -> Settings:
        values = {
            name: getattr(Compressor, name).scale.to_setting(
                widened(raw) if wide else raw, self.sample_rate
            )
            for name, raw in self.raw.items()
        }
        values.setdefault("release_ms", values["attack_ms"])
        form = "default" if self.form == "default" else "paper"
        return Settings(form, self.inverted, **values, **self._choices())

    def _as_working_type(self, x: Tensor) -> Tensor:
        """Check that the settings fit the batch, and never round them to the audio's type."""
        for name, raw in self.raw.items():
            shape = tuple(raw.shape[:-1] if SETTINGS[name].longest else raw.shape)
            axes = range(1, min(len(shape), x.ndim - 1) + 1)
            sizes = [(shape[-axis], x.shape[-axis - 1]) for axis in axes]
            if any(own != full and 1 not in (own, full) for own, full in sizes):
                raise ArgumentError(
                    f"{name} has the batch axes {shape}, but x has {tuple(x.shape[:-1])}; "
                    "give one value, or one for each row"
                )
        return x.to(torch.promote_types(x.dtype, self.raw["ratio"].dtype))

    def _to_fields(self) -> dict[str, Any]:
        # Converting in float64 keeps a float32 model's short times exact.
        values = self._values(wide=True)
        numbers = {name: rounded(value) for name, value in in_use(values).items()}
        return {"form": values.form, "inverted": values.inverted} | numbers

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        values = read_settings(fields)
        form: Any = values.form
        return cls(
            sample_rate, form=form, inverted=values.inverted, dtype=torch.float64, **in_use(values)
        )


for _name, _setting in SETTINGS.items():
    setattr(Compressor, _name, _setting.start if _setting.scale is None else Attribute(_name))


class _BySpectra:
    """Stands in for the filters in the paper's baseline. Each starts from a constant signal."""

    @staticmethod
    def iir(x: Tensor, b: Tensor, a: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
        y = allpole.frequency_sampling(x, b, a)
        return y, y[..., -1:]

    @staticmethod
    def smooth(x: Tensor, attack: Tensor, *_: Any, state: Tensor, **__: Any) -> tuple[Any, Any]:
        c = attack[..., None, None]
        y = state + allpole.frequency_sampling(x - state, c, c - 1)
        return y, y[..., -1:]
