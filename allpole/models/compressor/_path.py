"""The compressor's signal path. docs/compressor.md gives the equations.

Here `xp` is an array library, and `filters` is allpole or a stand-in for its filters. So the same
lines run on tensors, on NumPy arrays, and on the fit's arrays that carry their derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from allpole._core.operands import Namespace, clamp, lerp
from allpole.models.compressor._settings import Settings
from allpole.models.compressor._tone import low_shelf
from allpole.protocol import Array

TIME_CONSTANTS_PER_RISE = 2.2
FASTEST_DECAY = 40.0  # For each sample. In float64, exp(-40) vanishes beside 1.


class CompressorState(NamedTuple):
    """The state of each filter, in the order of the signal path."""

    power: Array = None
    gain: Array = None
    slow_gain: Array = None
    taps: Array = None
    shelf: Array = None
    highpass: Array = None


class Coefficients(NamedTuple):
    """The settings, as the filters take them at one sample rate."""

    threshold: Array
    slope: Array
    makeup: Array
    detector: tuple[Array, Array]
    fast: tuple[Array, Array]
    slow: tuple[Array, Array] | None
    slow_mix: Array
    tone: dict[str, tuple[Array, Array]]
    """Each section's `b` and `a`, under the name of its state. The paper's form has none."""


def coefficients(xp: Namespace, settings: Settings, own_rate: float, rate: float) -> Coefficients:
    """Prepare to filter at `rate`, for which the taps must be, a model made at `own_rate`."""

    def one_pole(time_ms: Array) -> Array:
        time_constant = time_ms * (own_rate / 1000 / TIME_CONSTANTS_PER_RISE)
        return -xp.expm1(-own_rate / rate / clamp(xp, time_constant, 1 / FASTEST_DECAY))

    threshold, rms = 10 ** (settings.threshold_db[..., None] / 10), one_pole(settings.rms_ms)
    slow, slow_mix, sections = None, None, {}
    if settings.slow_mix is not None:
        slow = one_pole(settings.slow_attack_ms), one_pole(settings.slow_release_ms)
        slow_mix = settings.slow_mix[..., None]
    if settings.taps is not None:
        sections["taps"] = settings.taps, None
        sections["shelf"] = low_shelf(xp, settings.shelf_hz, 10 ** (settings.shelf_db / 20), rate)
        sections["highpass"] = low_shelf(xp, settings.highpass_hz, 0, rate)
    return Coefficients(
        threshold,
        1 - 1 / settings.ratio[..., None],
        10 ** (settings.makeup_db[..., None] / 20),
        ((rms[..., None] / threshold)[..., None], (rms - 1)[..., None, None]),
        (one_pole(settings.attack_ms), one_pole(settings.release_ms)),
        slow,
        slow_mix,
        sections,
    )


def static_gain(xp: Namespace, power: Array, slope: Array, makeup: Array) -> Array:
    """Return `makeup * min(1, power ** (-slope / 2))`, for a power that is 1 at the threshold."""
    # Flooring the power first keeps silence, and its gradient, finite.
    return makeup * xp.exp(-slope / 2 * xp.log(xp.where(power <= 1, 1, power)))


def gain(
    xp: Namespace,
    filters: Any,
    c: Coefficients,
    x: Array,
    state: CompressorState,
    curve: Callable[..., Array] = static_gain,
) -> tuple[Array, CompressorState]:
    """Return the gain, make-up included, and the next state.

    Scaling a filter's input scales its output, so the threshold and the make-up ride through
    the filters and save passes over the signal. The state holds neither, and stays valid
    when they change between blocks.
    """

    def smooth(times: tuple[Array, Array], last: Array) -> tuple[Array, Array]:
        first = c.makeup if last is None else c.makeup * last
        y, last = filters.smooth(target, *times, state=first, return_state=True)
        return y, last / c.makeup

    first = None if state.power is None else state.power / c.threshold
    power, last_power = filters.iir(x * x, *c.detector, state=first, return_state=True)
    target = curve(xp, power, c.slope, c.makeup)
    fast, last_fast = smooth(c.fast, state.gain)
    state = state._replace(power=last_power * c.threshold, gain=last_fast)
    if c.slow is None:
        return fast, state
    slow, last_slow = smooth(c.slow, state.slow_gain)
    return lerp(xp, fast, slow, c.slow_mix), state._replace(slow_gain=last_slow)


def tone(
    filters: Any, c: Coefficients, x: Array, state: CompressorState
) -> tuple[Array, CompressorState]:
    """Run the sections of the tone stage, and return the output and the next state."""
    for name, (b, a) in c.tone.items():
        options = {"state": getattr(state, name), "return_state": True}
        b = b[..., None, :]
        x, last = (
            filters.fir(x, b, **options)
            if a is None
            else filters.iir(x, b, a[..., None, :], **options)
        )
        state = state._replace(**{name: last})
    return x, state
