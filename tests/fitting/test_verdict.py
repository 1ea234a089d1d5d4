"""The one word and the one sentence that sum up a fit."""

import numpy as np
import pytest
from scipy import signal

from allpole.fitting import fit_phaser
from allpole.fitting._residual import inspect
from allpole.fitting._verdict import Findings, find_flaws, judge_effect
from support import compressor_takes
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


def bass_of(x):
    return signal.filtfilt(*signal.butter(4, 100, fs=compressor_takes.RATE), x)


SAMPLES = np.arange(6 * compressor_takes.RATE)
IS_QUIET = SAMPLES % 16000 > 12000
DRY = np.random.default_rng(0).standard_normal(SAMPLES.size) * np.where(IS_QUIET, 0.003, 0.1)


@pytest.mark.parametrize(
    ("error", "by_gain", "words"),
    [
        (0 * DRY, 0.1, None),
        (2e-4 * np.random.default_rng(1).standard_normal(DRY.size), 0.1, None),
        (0.03 * DRY, 0.1, None),
        (0.03 * DRY, 0.01, "9% of the error that a plain gain would"),
        (0.3 * DRY * IS_QUIET, 0.1, "wrong at input levels near -48 dB"),
        (0.3 * bass_of(DRY), 0.1, "wrong below 150 Hz"),
        (0.2 * DRY * (SAMPLES % 16000 < 900), 0.1, "gain is at times 1.6 dB off"),
    ],
    ids=["exact", "hiss", "slight", "gentle device", "quiet", "bass", "attacks"],
)
def test_structure_in_a_low_error_is_a_flaw(error, by_gain, words):
    pair, esr = compressor_takes.pair_of(DRY, DRY + error), (error @ error) / (DRY @ DRY)
    assert esr < 0.01
    flaws = find_flaws([esr, esr], [by_gain, by_gain], inspect(pair, pair.dry_channels, None))
    assert [words in flaw for flaw in flaws] == [True] * bool(words)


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
