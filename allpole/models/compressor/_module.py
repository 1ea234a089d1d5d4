"""The compressor as a Torch module."""

from typing import Any, Literal, Self, TypeAlias

import torch
from torch import Tensor

import allpole
from allpole._core.devices import widened
from allpole._core.operands import namespace_of
from allpole._errors import ArgumentError
from allpole.models._fields import Fields
from allpole.models._module import EffectModule
from allpole.models.compressor._curve import quick_static_gain
from allpole.models.compressor._path import CompressorState, coefficients, gain
from allpole.models.compressor._plain import CompressorBase
from allpole.models.compressor._raw import Setting
from allpole.models.compressor._settings import NAMES, RANGES, Settings, read_settings, rounded

Form: TypeAlias = Literal["default", "paper", "frequency-sampling"]


class Compressor(CompressorBase, EffectModule):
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

    threshold_db = Setting()
    ratio = Setting()
    attack_ms = Setting()
    release_ms = Setting()
    rms_ms = Setting()
    makeup_db = Setting()
    slow_mix = Setting()
    slow_attack_ms = Setting()
    slow_release_ms = Setting()
    highpass_hz = Setting()
    shelf_hz = Setting()
    shelf_db = Setting()
    taps = Setting()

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
        if unknown := sorted(settings.keys() - NAMES[form]):
            raise ArgumentError(
                f"{unknown[0]} is not a setting of the {form} form, "
                f"which has {', '.join(NAMES[form])}"
            )
        self.form = form
        self.inverted = bool(inverted)
        self.raw = torch.nn.ParameterDict()
        for name in NAMES[form]:
            value = settings.get(name, RANGES[name].start)
            raw = getattr(Compressor, name).to_raw(value, self.sample_rate)
            self.raw[name] = torch.nn.Parameter(raw.to(dtype or torch.get_default_dtype()))

    def settings(self) -> dict[str, Any]:
        """Return the form's settings in users' units, as numbers and lists."""
        return {name: getattr(self, name).tolist() for name in self.raw}

    def gain_db(self, x: Tensor) -> Tensor:
        """Return the gain that `(..., T)` audio gets before the make-up: 0 dB or less."""
        x = self._as_working_type(self._check_audio(x))
        xp = namespace_of(x)
        c = coefficients(xp, self._values(), self.sample_rate, self.sample_rate)
        factor, _ = gain(xp, self._filters, c, x, CompressorState(), quick_static_gain)
        return 20 * (factor / c.makeup).log10()

    def get_extra_state(self) -> Tensor:
        """Put the polarity and the offset, which do not train, in the `state_dict`."""
        return torch.tensor([self.inverted, self.offset_samples])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore what `get_extra_state` gave."""
        self.inverted, self.offset_samples = bool(state[0]), int(state[1])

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

    def _values(self, wide: bool = False) -> Settings:
        values = {
            name: getattr(Compressor, name).scale.to_setting(
                widened(raw) if wide else raw, self.sample_rate
            )
            for name, raw in self.raw.items()
        }
        values.setdefault("release_ms", values["attack_ms"])
        return Settings("default" if self.form == "default" else "paper", self.inverted, **values)

    def _as_working_type(self, x: Tensor) -> Tensor:
        """Check that the settings fit the batch, and never round them to the audio's type."""
        for name, raw in self.raw.items():
            shape = tuple(raw.shape[:-1] if name == "taps" else raw.shape)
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
        numbers = {name: rounded(getattr(values, name)) for name in NAMES[values.form]}
        return {"form": values.form, "inverted": values.inverted} | numbers

    @classmethod
    def _from_fields(cls, fields: Fields, sample_rate: float) -> Self:
        given = {name: v for name, v in read_settings(fields)._asdict().items() if v is not None}
        return cls(sample_rate, dtype=torch.float64, **given)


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
