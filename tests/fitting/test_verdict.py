"""The one word and the one sentence that sum up a fit."""

import numpy as np
import pytest

from allpole.fitting import fit_phaser
from allpole.fitting._verdict import Findings, judge_effect
from support.phaser_pedals import RATE, noise, run_loop

DOUBT = "The ratio is a guess; play louder."


@pytest.mark.parametrize(
    ("esrs", "channels", "doubts", "verdict", "words"),
    [
        ((0.001, 0.0099), [0.0099], [], "close", "0.99%"),
        ((0.001, 0.01), [0.01], [], "fair", "advice"),
        ((0.001, 0.05), [0.05], [], "fair", "5%"),
        ((0.001, 0.051), [0.051], [], "poor", "advice"),
        ((0.0, 0.0), [0.0], [DOUBT], "fair", "but the ratio is a guess"),
        ((0.001, None), [0.001], [], "fair", "no sound was held out"),
        ((0.004, 0.004), [0.0038, 0.044], [], "fair", "4.4% on channel 2"),
        ((0.001, np.nan), [np.nan], [], "poor", "advice"),
    ],
)
def test_the_limits_of_each_verdict(esrs, channels, doubts, verdict, words):
    found, reason = judge_effect(esrs, channels, doubts, Findings("; advice."))
    assert found == verdict
    assert words in reason


@pytest.mark.slow
def test_a_flanger_is_poor_even_where_its_error_is_low():
    dry = noise(1.2)
    n = np.arange(dry.size)
    echo = np.interp(n - 30 - 8 * np.sin(2 * np.pi * 1.5 * n / RATE), n, dry)
    fit = fit_phaser(dry, dry + 0.2 * echo, RATE)
    assert fit.holdout_esr < 0.05
    assert fit.verdict == "poor"
    assert "flanger" in fit.reason


@pytest.mark.slow
def test_an_lfo_that_drifts_after_the_fitted_part_is_named_as_the_cause():
    dry = noise(4)
    seconds = np.arange(dry.size) / RATE
    cycles = 2 * seconds + 0.12 * np.clip((seconds - 3) / 0.1, 0, 1)
    wet = (dry + run_loop(dry, 500 * 2 ** np.sin(2 * np.pi * cycles), RATE)[1]) / 2
    fit = fit_phaser(dry, wet, RATE)
    assert fit.verdict == "poor"
    assert "only because the pedal's LFO drifted" in fit.reason
