"""The cause of a phaser's error is named where the recording shows it, and only there."""

import numpy as np
import pytest
from scipy import signal

from allpole.fitting import fit_phaser
from support.phaser_pedals import RATE, noise, pedal

SECONDS = np.arange(2 * RATE) / RATE
STEADY = noise(2)
BURSTS = STEADY * (SECONDS % 0.7 > 0.2)
HISS = noise(2, seed=1)


def resonant(x):
    """Follow the pedal with a narrow peak: linear and quiet, but beyond the model."""
    y = pedal(x, rate_hz=3)
    return y + 1.5 * signal.lfilter(*signal.iirpeak(1500, 8, fs=RATE), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dry", "device", "cause"),
    [
        (BURSTS, lambda x: pedal(x, rate_hz=3) + 0.15 * HISS, "hiss"),
        (BURSTS, lambda x: np.tanh(15 * pedal(x, rate_hz=3)), "distortion"),
        (STEADY, lambda x: pedal(np.clip(x, -0.1, 0.15), rate_hz=3), "distortion"),
        (BURSTS, resonant, "unknown"),
        (STEADY, lambda x: pedal(x, rate_hz=3) + 0.15 * HISS, "unknown"),
    ],
    ids=["hiss", "clipping after", "clipping before", "another filter", "no silence to show hiss"],
)
def test_only_a_cause_that_shows_is_named(dry, device, cause):
    fit = fit_phaser(dry, device(dry), RATE)
    assert fit.holdout_esr > 0.01
    said = " ".join([fit.reason, *fit.remarks])
    assert {word for word in ("hiss", "distortion", "unknown") if word in said} == {cause}
