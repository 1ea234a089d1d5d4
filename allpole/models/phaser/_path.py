"""The default phaser's signal path: the sweep, the tone stage and the loop of all-pass stages.

`xp` is an array library, and `filters` is allpole or a stand-in, as in the compressor's path.

The loop is not multiplied out into one transfer function. That would hold only while the sweep
stood still, and would lose most of float64's digits to poles that cluster near 1. Instead the
loop's input `u` and the stages' outputs take turns in one signal,

    u[0], y1[0], ..., yS[0], u[1], y1[1], ...

in which each value is a weighted sum of the `S + 2` before it: an all-pole filter, exactly.
"""

import math
from typing import Any

import numpy as np

from allpole._core.devices import send
from allpole._core.operands import Namespace, clamp
from allpole.models.phaser._settings import Settings
from allpole.protocol import Array


def process(
    xp: Namespace,
    filters: Any,
    settings: Settings,
    x: Array,
    samples: Array,
    state: Any,
    rates: tuple[float, float],
) -> tuple[Array, Any]:
    """Return the output for the samples so numbered, and the filters' next state.

    `rates` are the model's sample rate and that of `x`.
    """
    *tone_state, loop_state = state or [None] * (len(settings.shelf_hz) + 2)
    x, tone_state = tone(xp, filters, settings, x, tone_state, rates[1])
    is_stereo = settings.stereo_phase_degrees is not None and x.ndim > 1
    channel = xp.arange(x.shape[-2], device=x.device)[:, None] if is_stereo else 0
    loop = Loop(xp, settings, break_hz(xp, settings, samples / rates[1], channel), rates)
    values, loop_state = loop.run(filters, x, loop_state)
    return mix(settings, x, values), (*tone_state, loop_state)


def pole(hz: Array, sample_rate: float) -> Array:
    """Return the pole of a first-order analogue section after the bilinear transform.

    Without pre-warping, it is inside the unit circle for every frequency, and low frequencies
    are treated alike at all sample rates.
    """
    return 2 / (1 + hz * (math.pi / sample_rate)) - 1


def interpolate(xp: Namespace, points: Array, place: Array) -> Array:
    """Read between evenly spaced points, which repeat for ever; `place` counts them from 0."""
    whole = xp.floor(place)
    before = xp.astype(whole, xp.int64) % points.shape[-1]
    rises = xp.concat([points[..., 1:], points[..., :1]], axis=-1) - points
    return points[..., before] + (place - whole) * rises[..., before]


def break_hz(xp: Namespace, settings: Settings, seconds: Array, channel: Array = 0) -> Array:
    """Return the stages' break frequency at each of the times. An odd channel is a right one."""
    cycles = settings.rate_hz * seconds + settings.phase_cycles
    if settings.stereo_phase_degrees is not None:
        cycles = cycles + channel % 2 * (settings.stereo_phase_degrees / 360)
    if settings.drift_cycles is not None:
        steps = clamp(xp, seconds / settings.drift_step_s, 0, len(settings.drift_cycles) - 1)
        cycles = cycles + interpolate(xp, settings.drift_cycles, steps)
    return xp.exp(interpolate(xp, xp.log(settings.sweep_hz), cycles * len(settings.sweep_hz)))


def tone_sections(xp: Namespace, settings: Settings, sample_rate: float) -> tuple[Array, Array]:
    """Return `b` and `a`, a row a section, for the high-pass and then the shelves."""
    poles = pole(xp.concat([settings.highpass_hz[None], settings.shelf_hz], axis=0), sample_rate)
    zero = 0 * poles[:1]
    lowpass = xp.concat([zero, (1 - poles[1:]) / 2], axis=0)
    highpass = xp.concat([zero + 1, settings.shelf_gain], axis=0) * (1 + poles) / 2
    return xp.stack([lowpass + highpass, lowpass - highpass], axis=-1), -poles[:, None]


def tone(
    xp: Namespace, filters: Any, settings: Settings, x: Array, state: list[Any], sample_rate: float
) -> tuple[Array, list[Any]]:
    """Run the tone stage, whose state has an entry for each section."""
    (b, a), state = tone_sections(xp, settings, sample_rate), list(state)
    for i in range(len(state)):
        x, state[i] = filters.iir(x, b[i], a[i], state=state[i], return_state=True)
    return x, state


def mix(settings: Settings, x: Array, values: Array) -> Array:
    """Return the output, from the tone stage's output and the values in the loop."""
    looped = settings.loop_gain * values[..., 0] + settings.wet_gain * values[..., -1]
    return settings.dry_gain * x + looped


class Loop:
    """All-pass stages with the break frequencies `hz`, `(..., T)`, fed back through a high-pass.

    With the stages' pole `p`, `y0 = u`, the high-pass's pole `q`, `c = feedback * (1 + q) / 2`,
    and a `delay` from 0 to 1 sample:

        yk[n] = p[n] * (yj[n] + yk[n-1]) - yj[n-1],  where j = k - 1
        w[n] = (1 - delay) * yS[n] + delay * yS[n-1]
        u[n] - x[n] = c * (w[n] - w[n-1]) + q * (u[n-1] - x[n-1])

    `yS[n]` depends on `u[n]`, so the row for `u` is the last equation solved for it.

    Attributes
    ----------
    weights
        The `S + 4` signals that `places` spreads over the all-pole filter's rows.
    """

    def __init__(
        self, xp: Namespace, settings: Settings, hz: Array, rates: tuple[float, float]
    ) -> None:
        p, q = pole(hz, rates[1]), pole(settings.loop_highpass_hz, rates[1])
        delay = clamp(xp, settings.loop_delay_samples * (rates[1] / rates[0]), 0, 1)
        c = settings.feedback * (1 + q) / 2
        powers = [xp.ones_like(p), p]
        for _ in range(settings.stages - 1):
            powers.append(powers[-1] * p)
        at_once = c * (1 - delay)  # The share of yS[n] in u[n].
        drive_gain = 1 / (1 - at_once * powers[-1])
        fed_back, late = at_once * drive_gain, c * delay * drive_gain
        inner = fed_back * (1 - p * p)
        self.weights = [
            fed_back * (1 - p) - late,
            *(inner * power for power in powers[:-2]),
            fed_back * powers[-2] - q * drive_gain,
            late,
            p,
            powers[0],
        ]
        self._xp, self._stages, self._q, self._drive_gain = xp, settings.stages, q, drive_gain

    def drive(self, filters: Any, x: Array, state: Array) -> tuple[Array, Array]:
        """Return what the row for `u` adds to its past values, and the next state."""
        taps = self._xp.stack([self._xp.ones_like(self._q), -self._q], axis=0)
        difference, state = filters.fir(x, taps, state=state, return_state=True)
        return difference * self._drive_gain, state

    def run(self, filters: Any, x: Array, state: Any) -> tuple[Array, tuple[Array, Array]]:
        """Return `u` and the stages' outputs, `(..., T, S + 1)`, and the next state."""
        xp, stages, (last_input, last_values) = self._xp, self._stages, state or (None, None)
        drive, last_input = self.drive(filters, x, last_input)
        spread = send(places(stages), x.device)
        values, last_values = filters.forward(
            _flattened(xp, drive[..., None] * spread[0, :, 0]),
            rows(xp, self.weights, spread),
            state=last_values,
            return_state=True,
        )
        return xp.reshape(values, (*drive.shape, stages + 1)), (last_input, last_values)


def rows(xp: Namespace, weights: list[Array], spread: Array) -> Array:
    """Return the loop's all-pole filter, `(..., T * (S + 1), S + 2)`."""
    # Several times as quick as stacking the rows on their short last axis.
    flat = xp.stack(weights, axis=-2).mT @ _flattened(xp, spread)
    return xp.reshape(flat, (*flat.shape[:-2], flat.shape[-2] * spread.shape[1], spread.shape[2]))


def places(stages: int) -> np.ndarray:
    """Return each weight's share, `(S + 4, S + 1, S + 2)`, in the rows of one sample."""
    shares = np.zeros((stages + 4, stages + 1, stages + 2))
    shares[: stages + 2, 0] = np.eye(stages + 2)
    shares[-2, 1:, 0] = shares[-2, 1:, stages] = -1
    shares[-1, 1:, stages + 1] = 1
    return shares


def _flattened(xp: Namespace, array: Array) -> Array:
    return xp.reshape(array, (*array.shape[:-2], array.shape[-2] * array.shape[-1]))
