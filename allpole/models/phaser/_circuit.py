"""The parts of the default phaser: the sweep, the tone stage and the loop of all-pass stages.

The loop is not multiplied out into one transfer function. That would hold only while the sweep
stood still, and would lose most of float64's digits to poles that cluster near 1. Instead the
loop's input `u` and the stages' outputs take turns in one signal,

    u[0], y1[0], ..., yS[0], u[1], y1[1], ...

in which each value is a weighted sum of the `S + 2` before it: an all-pole filter, exactly.
"""

import math

import torch
from torch import Tensor

import allpole


def pole(log2_hz: Tensor, sample_rate: float) -> Tensor:
    """Return the pole of a first-order analogue section after the bilinear transform.

    Without pre-warping, it is inside the unit circle for every frequency, and low frequencies
    are treated alike at all sample rates.
    """
    return -torch.tanh(math.log(2) / 2 * (log2_hz + math.log2(math.pi / sample_rate)))


def pole_slope(p: Tensor) -> Tensor:
    """Return the derivative of `pole` in `log2_hz`, given its value."""
    return math.log(2) / 2 * (p * p - 1)


def interpolate(points: Tensor, place: Tensor) -> Tensor:
    """Read between evenly spaced points, which repeat for ever; `place` counts them from 0."""
    whole = place.floor()
    before = whole.long() % len(points)
    return points[before] + (place - whole) * (points.roll(-1) - points)[before]


def tone_sections(poles: Tensor, shelf_gain: Tensor) -> tuple[Tensor, Tensor]:
    """Return `b` and `a`, a row a section, for a high-pass at `poles[0]` and then the shelves."""
    one = torch.ones_like(poles[:1])
    lowpass = torch.cat([0 * one, (1 - poles[1:]) / 2])
    highpass = torch.cat([one, shelf_gain]) * (1 + poles) / 2
    return torch.stack([lowpass + highpass, lowpass - highpass], -1), -poles[:, None]


class Loop:
    """All-pass stages with the poles `p`, `(..., T)`, fed back through a high-pass.

    With `y0 = u`, the high-pass's pole `q`, `c = feedback * (1 + q) / 2`, and a `delay` from 0 to
    1 sample:

        yk[n] = p[n] * (yj[n] + yk[n-1]) - yj[n-1],  where j = k - 1
        w[n] = (1 - delay) * yS[n] + delay * yS[n-1]
        u[n] - x[n] = c * (w[n] - w[n-1]) + q * (u[n-1] - x[n-1])

    `yS[n]` depends on `u[n]`, so the row for `u` is the last equation solved for it.

    Attributes
    ----------
    a
        The all-pole filter's rows, `(..., T * (S + 1), S + 2)`.
    powers
        `p**0` to `p**S`.
    at_once
        The share of `yS[n]` in `u[n]`.
    drive_gain
        What `x[n] - q * x[n-1]` is multiplied by on its way into the row for `u`.
    """

    def __init__(self, p: Tensor, q: Tensor, feedback: Tensor, delay: Tensor, stages: int) -> None:
        c = feedback * (1 + q) / 2
        self.q, self.at_once, self.stages = q, c * (1 - delay), stages
        self.powers = [torch.ones_like(p), p]
        for _ in range(stages - 1):
            self.powers.append(self.powers[-1] * p)
        self.drive_gain = 1 / (1 - self.at_once * self.powers[-1])

        fed_back, late = self.at_once * self.drive_gain, c * delay * self.drive_gain
        inner = fed_back * (1 - p * p)
        values = [
            fed_back * (1 - p) - late,
            *(inner * power for power in self.powers[:-2]),
            fed_back * self.powers[-2] - q * self.drive_gain,
            late,
            p,
            self.powers[0],
        ]
        # Several times as quick as stacking the rows on their short last axis.
        rows = torch.stack(values, -2).mT @ _places(stages).to(p.device)
        self.a = rows.reshape(*p.shape[:-1], p.shape[-1] * (stages + 1), stages + 2)

    def run(
        self, x: Tensor, state: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Return `u` and the stages' outputs, `(..., T, S + 1)`, and the next state."""
        last_input, last_values = state or (None, None)
        taps = torch.stack([torch.ones_like(self.q), -self.q])
        drive, last_input = allpole.fir(x, taps, state=last_input, return_state=True)
        drive = torch.nn.functional.pad((drive * self.drive_gain)[..., None], (0, self.stages))
        values, last_values = allpole.forward(
            drive.flatten(-2), self.a, state=last_values, return_state=True
        )
        return values.reshape(drive.shape), (last_input, last_values)


def _places(stages: int) -> Tensor:
    """Map the values that `Loop` lists to their places in one sample's rows."""
    places = torch.zeros(stages + 4, stages + 1, stages + 2, dtype=torch.float64)
    places[: stages + 2, 0] = torch.eye(stages + 2)
    places[-2, 1:, 0] = places[-2, 1:, stages] = -1
    places[-1, 1:, stages + 1] = 1
    return places.flatten(1)
