"""The fit finds a compressor's design, and says how far to trust it."""

import numpy as np
import pytest
from scipy import signal

from allpole.fitting import fit_compressor
from allpole.fitting._probes import compressor_probe
from allpole.fitting.compressor._tones import measure
from allpole.models import Compressor
from allpole.models._file import converted
from support.compressor_takes import DESIGNS, FF_B, LATER_DESIGNS, RATE, compress_level, esr, plucks

SWELL = np.geomspace(0.01, 1, RATE)


def music(channels, seed=0):
    """Loud, then swelling from far below the threshold, then loud again."""
    rows = np.stack([plucks(3, seed=seed + row) for row in range(channels)])
    return rows * np.r_[np.ones(RATE), SWELL, np.ones(RATE)]


def device(x, **settings):
    """Lined up with its input, as after a host has made up for the look-ahead."""
    late = round(settings.get("lookahead_ms", 0) * RATE / 1000)
    return compress_level(np.pad(x, [(0, 0), (0, late)]), **settings)[:, late:]


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS | LATER_DESIGNS)
def test_each_design_is_found_with_no_other_part(name):
    settings = (DESIGNS | LATER_DESIGNS)[name]
    dry, other = (music(1 + ("link" in settings), seed) for seed in (0, 5))
    fit = fit_compressor(dry, device(dry, **settings), RATE)
    found = fit.model.settings()
    optional = {"detector", "link", "knee_db", "mix", "lookahead_ms", "sidechain_hz"}
    assert found.keys() & optional == settings.keys() & optional
    for key, value in settings.items():
        assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=0.01))
    assert esr(fit.model.render(other), device(other, **settings)) < 1e-5
    if name != "decibel":  # Its gain follows each cycle of a tone, which lowers the tone's ratio.
        assert fit.measured["ratio"] == pytest.approx(settings["ratio"], rel=0.01)
    assert (fit.verdict, len(fit.channel_esrs)) == ("close", len(dry))


def test_a_channel_that_the_clone_misses_is_reported():
    dry = music(2) * [[1], [0.05]]
    wet = device(dry, **DESIGNS["peak"]) * [[1], [1.3]]
    fit = fit_compressor(dry, wet, RATE, form="paper")
    assert fit.channel_esrs[1] > 0.01
    assert fit.verdict != "close"


@pytest.mark.parametrize(
    ("threshold_db", "advice"), [(-65, "record a quiet passage"), (0, "loud enough")]
)
def test_a_take_on_one_side_of_the_threshold_is_not_called_close(threshold_db, advice):
    dry = plucks(3)[None] + 0.02 * np.sin(np.arange(3 * RATE))
    wet = device(dry, **DESIGNS["peak"] | {"threshold_db": threshold_db})
    fit = fit_compressor(dry[:, RATE // 2 :], wet[:, RATE // 2 :], RATE)
    assert fit.holdout_esr < 0.01
    assert fit.verdict == "fair"
    assert advice in fit.reason
    assert -45 < fit.covered_db[0] < fit.covered_db[1] < 0


@pytest.mark.slow
def test_the_probe_pins_down_quiet_and_loud_music():
    dry, other = compressor_probe(RATE, 1), music(1)
    fit = fit_compressor(dry, device(dry, **DESIGNS["knee"]), RATE)
    assert fit.verdict == "close"
    assert fit.covered_db[0] < -55
    assert fit.covered_db[1] > -6
    assert esr(fit.model.render(other), device(other, **DESIGNS["knee"])) < 1e-5


def hissing(wet, level):
    return wet + level * np.random.default_rng(0).standard_normal(wet.shape)


def with_a_steep_side_chain(x):
    """The model has no such filter, and a take without bass cannot show it."""
    heard = signal.lfilter(*signal.butter(6, 110, "highpass", fs=RATE), x) + 1e-12
    return x * device(heard, **DESIGNS["knee"]) / heard


@pytest.mark.slow
def test_a_take_without_bass_cannot_vouch_for_bass():
    dry = signal.lfilter(*signal.butter(4, 300, "highpass", fs=RATE), music(1))
    fit = fit_compressor(dry, with_a_steep_side_chain(dry), RATE)
    bass = 0.3 * np.sin(2 * np.pi * 60 / RATE * np.arange(RATE))[None]
    assert (
        fit.holdout_esr < 0.001 < 0.015 < esr(fit.model.render(bass), with_a_steep_side_chain(bass))
    )
    assert fit.verdict == "fair"
    assert "how the device treats bass" in fit.reason


@pytest.mark.slow
def test_hiss_is_no_sign_of_a_missing_part():
    dry = compressor_probe(RATE, 1)
    fit = fit_compressor(dry, hissing(device(dry, **DESIGNS["peak"]), 3e-4), RATE)
    assert fit.verdict == "close"


def test_a_channel_that_was_not_fitted_is_not_vouched_for():
    dry = music(2)
    wet = np.vstack([device(dry, **DESIGNS["peak"])[:1], 0.1 * plucks(3, seed=9)])
    fit = fit_compressor(dry, wet, RATE)
    assert fit.holdout_esr < 1e-6
    assert fit.verdict == "fair"
    assert "not fitted to channel 2" in fit.reason


def test_two_equal_channels_cannot_vouch_for_the_link():
    dry = np.repeat(music(1), 2, 0)
    fit = fit_compressor(dry, device(dry, **DESIGNS["maximum"]), RATE)
    assert fit.holdout_esr < 1e-6
    assert fit.verdict == "fair"
    assert "how the device links them" in fit.reason


def test_a_large_error_is_given_no_cause():
    dry = music(1)
    fit = fit_compressor(dry, hissing(device(dry, **DESIGNS["peak"]), 0.01), RATE, form="paper")
    assert fit.holdout_esr > 0.01
    assert "its cause is unknown" in fit.reason


def test_the_probe_has_bass_in_its_held_out_quarter():
    end = compressor_probe(48000, 1)[0, -7 * 48000 :]
    power = abs(np.fft.rfft(end)) ** 2
    assert power[: 150 * 7].sum() > 0.1 * power.sum()


def test_test_tones_read_a_compressor_whose_answer_is_known():
    model = converted(Compressor(48000, **FF_B | {"rms_ms": 30, "ratio": 1.02}), plain=True)
    model.attack_ms, model.release_ms = 600, 900
    # A sine's peak is 3 dB above its RMS. At so low a ratio, decibels follow the gain's own course.
    expected = {"threshold_db": -17, "ratio": 1.02, "attack_ms": 600, "release_ms": 900}
    assert measure(model, 0.0) == pytest.approx(expected, rel=0.03)
