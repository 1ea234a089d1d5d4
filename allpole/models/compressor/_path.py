"""The compressor's signal path. docs/compressor.md gives the equations.

Here `xp` is an array library, and `filters` is allpole or a stand-in for its filters. So the same
lines run on tensors, on NumPy arrays, and on the fit's arrays that carry their derivatives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from allpole._core.operands import Namespace, clamp, lerp, pad_last_axis
from allpole.models.compressor._settings import Settings
from allpole.models.compressor._tone import low_shelf
from allpole.protocol import Array

TIME_CONSTANTS_PER_RISE = 2.2
FASTEST_DECAY = 40.0  # For each sample. In float64, exp(-40) vanishes beside 1.


class CompressorState(NamedTuple):
    """The state of each filter. The two smoothers hold gains or levels, whichever they smooth."""

    power: Array = None
    gain: Array = None
    slow_gain: Array = None
    taps: Array = None
    shelf: Array = None
    highpass: Array = None
    delayed: Array = None


class Coefficients(NamedTuple):
    """The settings, as the filters take them at one sample rate."""

    detector: str
    threshold: Array
    """As a magnitude for the peak detector, and else as a power. `slope` and `knee` suit it."""
    slope: Array
    knee: Array
    makeup: Array
    mix: Array
    average: Array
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

    per_db, steepness = (1 / 20, 2) if settings.detector == "peak" else (1 / 10, 1)
    knee_db, mix, rms_ms = settings.knee_db, settings.mix, settings.rms_ms
    slow, slow_mix, sections = None, None, {}
    if settings.slow_mix is not None:
        slow = one_pole(settings.slow_attack_ms), one_pole(settings.slow_release_ms)
        slow_mix = settings.slow_mix[..., None]
    if settings.taps is not None:
        sections["taps"] = settings.taps, None
        sections["shelf"] = low_shelf(xp, settings.shelf_hz, 10 ** (settings.shelf_db / 20), rate)
        sections["highpass"] = low_shelf(xp, settings.highpass_hz, 0, rate)
    return Coefficients(
        settings.detector,
        10 ** (settings.threshold_db[..., None] * per_db),
        steepness * (1 - 1 / settings.ratio[..., None]),
        None if knee_db is None else knee_db[..., None] * (per_db * math.log(10)),
        10 ** (settings.makeup_db[..., None] / 20),
        None if mix is None else mix[..., None],
        None if rms_ms is None else one_pole(rms_ms)[..., None],
        (one_pole(settings.attack_ms), one_pole(settings.release_ms)),
        slow,
        slow_mix,
        sections,
    )


def static_gain(xp: Namespace, power: Array, slope: Array, makeup: Array) -> Array:
    """Return `makeup * min(1, power ** (-slope / 2))`, for a power that is 1 at the threshold."""
    # Flooring the power first keeps silence, and its gradient, finite.
    return makeup * xp.exp(-slope / 2 * xp.log(xp.where(power <= 1, 1, power)))


def soft_gain(xp: Namespace, power: Array, slope: Array, makeup: Array, knee: Array) -> Array:
    """Return `static_gain` with its corner rounded, over a width of `knee` in `log(power)`."""
    from_knee = power * xp.exp(knee / 2)
    depth = xp.log(xp.where(from_knee <= 1, 1, from_knee))
    rounded = depth * depth * (0.5 / xp.where(knee > 0, knee, 1))
    return makeup * xp.exp(-slope / 2 * xp.where(depth < knee, rounded, depth - knee / 2))


def linked(xp: Namespace, x: Array, link: str) -> Array:
    """Return what the detector hears. A link gives all of the channels, on axis -2, one signal."""
    if link == "none" or x.ndim < 2 or x.shape[-2] < 2:
        return x
    return (xp.mean if link == "average" else xp.max)(xp.abs(x), axis=-2, keepdims=True)


def gain(
    xp: Namespace,
    filters: Any,
    c: Coefficients,
    heard: Array,
    state: CompressorState,
    hard_curve: Callable[..., Array] = static_gain,
) -> tuple[Array, CompressorState]:
    """Return the gain, make-up included, and the next state."""

    def curve(power: Array) -> Array:
        if c.knee is None:
            return hard_curve(xp, power, c.slope, c.makeup)
        return soft_gain(xp, power, c.slope, c.makeup, c.knee)

    detected = abs(heard) if c.detector == "peak" else heard * heard
    if c.detector == "paper":
        # Scaling a filter's input scales its output, so the threshold and the make-up ride through
        # the filters and save passes over the signal.
        power, state = _average(filters, c, detected, state, c.threshold)
        factor, state = _smooth(xp, filters, c, curve(power), state, c.makeup, c.makeup)
    else:
        if c.average is not None:
            detected, state = _average(filters, c, detected, state, 1)
        # `smooth` attacks while its input falls, so it is given the level's negative.
        negative, state = _smooth(xp, filters, c, -detected, state, 0 * c.fast[0][..., None], -1)
        factor = curve(negative * (-1 / c.threshold))
    return factor if c.mix is None else c.mix * factor + (1 - c.mix) * c.makeup, state


def _average(
    filters: Any, c: Coefficients, x: Array, state: CompressorState, unit: Array
) -> tuple[Array, CompressorState]:
    """Average `x / unit`. The state holds no unit, and stays valid if that changes."""
    first = None if state.power is None else state.power / unit
    b, a = (c.average / unit)[..., None], (c.average - 1)[..., None]
    y, last = filters.iir(x, b, a, state=first, return_state=True)
    return y, state._replace(power=last * unit)


def _smooth(
    xp: Namespace,
    filters: Any,
    c: Coefficients,
    x: Array,
    state: CompressorState,
    rest: Array,
    scale: Array,
) -> tuple[Array, CompressorState]:
    """Run both smoothers, from `rest`. `x` is `scale` times what their states hold."""

    def run(times: tuple[Array, Array], last: Array) -> tuple[Array, Array]:
        first = rest if last is None else scale * last
        y, last = filters.smooth(x, *times, state=first, return_state=True)
        return y, last / scale

    fast, last_fast = run(c.fast, state.gain)
    if c.slow is None:
        return fast, state._replace(gain=last_fast)
    slow, last_slow = run(c.slow, state.slow_gain)
    return lerp(xp, fast, slow, c.slow_mix), state._replace(gain=last_fast, slow_gain=last_slow)


def delay(
    xp: Namespace, x: Array, samples: int, state: CompressorState
) -> tuple[Array, CompressorState]:
    """Hold the audio back, so that the detector hears it early."""
    if not samples:
        return x, state
    held = x[..., :0] if state.delayed is None else state.delayed[..., -samples:]
    line = xp.concat([pad_last_axis(xp, held, samples - held.shape[-1], 0), x], axis=-1)
    return line[..., : x.shape[-1]], state._replace(delayed=line[..., -samples:])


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
