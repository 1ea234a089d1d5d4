"""Warns of a phaser whose sweep pumps energy into its loop, though each setting is in range."""

import math
from typing import Any

import numpy as np

from allpole._mistakes import warn
from allpole.models.phaser._paper_path import poles

# The limit on a sweep's octaves a second, times |feedback| / (1 - |feedback|). Of 3,565 phasers
# drawn at random, those that diverged were all more than four times beyond it.
_SAFE_PUMPING = 1000.0
_SAFE_PAPER_RATE_HZ, _SAFE_PAPER_POLE = 20.0, 0.9995
_PROBE_S, _MOST_PROBE_SAMPLES = 3.0, 2**17
_DIED_AWAY, _BURST = 1e-9, 1e3


def check_divergence(phaser: Any) -> None:
    """Run a `PlainPhaser` that is outside the safe range, and warn if its output grows."""
    if not _is_safe(phaser._settings()) and _diverges(phaser):
        warn(
            "this phaser diverges: its sweep is too fast or too wide for its feedback. Lower "
            "rate_hz or the feedback, or narrow the sweep."
        )


@np.errstate(all="ignore")
def _is_safe(settings: Any) -> bool:
    if settings.form == "paper":
        largest_pole = abs(poles(np, settings, np.linspace(0, _PROBE_S, 1024))).max()
        return abs(settings.rate_hz) <= _SAFE_PAPER_RATE_HZ and largest_pole <= _SAFE_PAPER_POLE
    octaves, feedback = np.log2(settings.sweep_hz), abs(settings.feedback)
    octaves_per_s = abs(octaves - np.roll(octaves, 1)).max() * octaves.size * settings.rate_hz
    return octaves_per_s * feedback <= _SAFE_PUMPING * (1 - feedback)


def _diverges(phaser: Any) -> bool:
    """An impulse shows slow growth, and noise a burst that comes late."""
    quarter = min(math.ceil(_PROBE_S * phaser.sample_rate), _MOST_PROBE_SAMPLES) // 4 + 1
    x = np.random.default_rng(0).standard_normal((2, 4 * quarter))
    x[0, 1:] = 0
    ringing, noise = abs(phaser(x))
    peaks = ringing.reshape(4, -1).max(axis=1)
    grows = peaks[3] > max(2 * peaks[1], _DIED_AWAY * peaks[0])
    return grows or not noise.max() <= _BURST * np.median(noise)
