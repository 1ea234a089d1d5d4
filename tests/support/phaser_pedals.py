"""Phasers written out sample by sample, sharing no code with the models."""

import numpy as np
from scipy import signal

RATE = 8000


def noise(seconds, rate=RATE, seed=0):
    return 0.1 * np.random.default_rng(seed).standard_normal(round(seconds * rate))


def esr(output, target):
    output, target = np.asarray(output), np.asarray(target)
    return np.sum((output - target) ** 2) / np.sum(target**2)


def bilinear_pole(hz, rate):
    return (rate - np.pi * hz) / (rate + np.pi * hz)


def run_loop(x, break_hz, rate, *, stages=4, feedback=0.0, highpass_hz=0.0, delay=0.0):
    """Return the input and the output of a chain of the paper's all-pass stages in a loop."""
    q = bilinear_pole(highpass_hz, rate)
    last, last_tap, last_return = [0.0] * (stages + 1), 0.0, 0.0

    def go_round(u, p):
        values = [u]
        for k in range(stages):
            values.append(p * (values[k] + last[k + 1]) - last[k])
        tap = (1 - delay) * values[-1] + delay * last[-1]
        return values, tap, (1 + q) / 2 * (tap - last_tap) + q * last_return

    ends = []
    for sample, p in zip(x.tolist(), bilinear_pole(break_hz, rate).tolist(), strict=True):
        # What returns is a straight line in what goes in, so two probes solve the loop.
        at_zero, at_one = go_round(0.0, p)[2], go_round(1.0, p)[2]
        u = (sample + feedback * at_zero) / (1 - feedback * (at_one - at_zero))
        last, last_tap, last_return = go_round(u, p)
        ends.append((u, last[-1]))
    return np.array(ends).T


def sine(cycles):
    return (1 - np.cos(2 * np.pi * cycles)) / 2


def triangle(cycles):
    return 1 - np.abs(2 * (cycles % 1) - 1)


def ramp(cycles):
    return np.interp(cycles % 1, (0, 0.875, 1), (0, 1, 0))


def pedal(x, *, rate=RATE, rate_hz=2.0, shape=triangle, octaves=2.5, lead=0.3, **loop):
    """Sweep up from 150 Hz, and mix evenly. `lead` is the LFO's phase, and may vary in time."""
    break_hz = 150 * 2 ** (octaves * shape(rate_hz * np.arange(x.size) / rate + lead))
    mix = (x + run_loop(x, break_hz, rate, **loop)[1]) / 2
    return signal.lfilter(*signal.butter(1, 5, "highpass", fs=rate), mix)


def stereo_pedal(rows, degrees, **settings):
    """A pedal for each of two rows, with the second one's LFO ahead."""
    left, right = rows
    return np.stack([pedal(left, **settings), pedal(right, lead=0.3 + degrees / 360, **settings)])
