"""The fit finds a compressor's design, and says how far to trust it."""

import numpy as np
import pytest

from allpole.fitting import fit_compressor
from allpole.fitting._probes import compressor_probe
from allpole.fitting.compressor._tones import measure
from allpole.models import Compressor
from allpole.models._file import converted
from support.compressor_takes import DESIGNS, FF_B, RATE, compress_level, esr, plucks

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
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_is_found_with_no_other_part(name):
    settings = DESIGNS[name]
    dry, other = (music(1 + ("link" in settings), seed) for seed in (0, 5))
    fit = fit_compressor(dry, device(dry, **settings), RATE)
    found = fit.model.settings()
    optional = {"detector", "link", "knee_db", "mix", "lookahead_ms"}
    assert found.keys() & optional == settings.keys() & optional
    for key, value in settings.items():
        assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=0.01))
    assert esr(fit.model.render(other), device(other, **settings)) < 1e-5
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


def test_test_tones_read_a_compressor_whose_answer_is_known():
    model = converted(Compressor(48000, **FF_B | {"rms_ms": 30, "ratio": 1.02}), plain=True)
    model.attack_ms, model.release_ms = 600, 900
    # A sine's peak is 3 dB above its RMS. At so low a ratio, decibels follow the gain's own course.
    expected = {"threshold_db": -17, "ratio": 1.02, "attack_ms": 600, "release_ms": 900}
    assert measure(model, 0.0) == pytest.approx(expected, rel=0.03)
