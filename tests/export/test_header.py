"""The engine, as a header under the sanitizers: it equals the Python models, and its knobs work."""

from functools import partial

import numpy as np
import pytest
from scipy import signal

from allpole.models import Compressor, LineNote, Phaser, SynthLine, load, save
from support.compressor_takes import esr
from support.export_hosts import as_script, compile_host, export, needs_compiler, own_notes, play
from support.export_hosts.random_models import RATES, draw_models

pytestmark = [needs_compiler, pytest.mark.slow, pytest.mark.xdist_group("header")]

FLAGS = "-O1 -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"
RATE = 8000
FINE_RATE = 192_000  # Here one sample is under 0.02 semitones of a cycle.
RANDOM = draw_models(10)
# Double precision, amplified by up to 1e8: in the normal equations of resampled taps, and in the
# direct form of the paper's phaser at a high sample rate.
SAME_ESR = (1e8 * np.finfo(float).eps) ** 2


def held_note(pitch, cutoff_hz):
    curves = {"cutoff_hz": np.array([cutoff_hz]), "q": np.array([2.0])}
    return LineNote(pitch - 45, 0.5, pitch, 0, 0, 0.5, 1, 0.5, 1, curves)


PLAIN = {
    "compressor": Compressor(RATE, threshold_db=-30, lookahead_ms=1, highpass_hz=20),
    "sidechain": Compressor(RATE, threshold_db=-30, detector="decoupled", sidechain_hz=90),
    "long_taps": Compressor(RATE, ratio=1, taps=signal.firwin(1501, 0.3)),
    "phaser": Phaser(RATE, feedback=0.5),
    "wild": Phaser(48000, sweep_hz=(100, 8000), rate_hz=250, feedback=0),
    "line": SynthLine(
        RATE, [held_note(45, 900), held_note(47, 2000)], length=3 * RATE, filter="lowpass", hop=40
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("headers")


@pytest.fixture(scope="module")
def run(folder):
    """All of the headers go into one program."""
    includes, cases = "", ""
    for name, model in (RANDOM | PLAIN).items():
        save(model, folder / f"{name}.json")
        export(folder / f"{name}.json", folder / f"{name}.hpp")
        includes += f'#include "{name}.hpp"\n'
        cases += f'if (name == "{name}") use(allpole::make_{name}(rate));\n'
    function = "template <class Use> void with_model(std::string name, double rate, Use use)"
    (folder / "models.hpp").write_text(f"{includes}{function} {{\n{cases}}}\n")
    return partial(play, compile_host("driver.cpp", folder, f"-I{folder}", *FLAGS.split()))


def noise(samples, seed=0):
    swell = np.geomspace(0.003, 1, samples // 2)
    x = np.random.default_rng(seed).uniform(-1, 1, (2, samples))
    return x * np.resize(np.r_[swell, swell[::-1]], samples) * [[1], [0.4]]


def tone(samples):
    return np.tile(0.5 * np.sin(2 * np.pi * 100 / RATE * np.arange(samples)), (2, 1))


def pitch_of(audio):
    """The MIDI pitch of each cycle of a square wave."""
    rising = np.flatnonzero((audio[:-1] < 0) & (audio[1:] >= 0))
    rising = rising + audio[rising] / (audio[rising] - audio[rising + 1])
    return 69 + 12 * np.log2(FINE_RATE / np.diff(rising) / 440)


@pytest.mark.parametrize("name", [name for name in RANDOM if "line" not in name])
def test_a_random_effect_equals_its_python_model_at_any_rate(name, run, folder):
    model, x = load(folder / f"{name}.json"), noise(6000)
    for rate in (model.sample_rate, *np.random.default_rng(list(name.encode())).choice(RATES, 2)):
        script = [300, "reset", 1, 61, 0, 6938]
        y, latency = run(name, rate, script, np.hstack([x[:, 2500:2800], x, np.zeros((2, 1000))]))
        expected = model.render(x, sample_rate=float(rate))
        assert esr(y[:, 300 + latency :][:, :6000], expected) < SAME_ESR


@pytest.mark.parametrize("name", [name for name in RANDOM if "line" in name])
def test_a_random_line_played_by_its_own_notes_equals_its_render(name, run):
    line = RANDOM[name]
    events = own_notes(line)
    y, _ = run(name, line.sample_rate, as_script(events, line.length))
    assert esr(y, np.tile(line().numpy(), (2, 1))) < SAME_ESR
    moved = [(sample, (status, key - 5, velocity)) for sample, (status, key, velocity) in events]
    script = ["turn cutoff_octaves 0.5", "midi 144 0 1", 1, "midi 176 123 0", "reset"]
    y, _ = run(name, line.sample_rate, [*script, *as_script(moved, line.length)])
    expected = line(transpose_semitones=-5, cutoff_octaves=0.5).numpy()
    assert esr(y[0, 1:], expected) < SAME_ESR


def test_taps_too_long_for_python_to_resample_still_play_at_another_rate(run):
    seconds = np.arange(24000) / 12000
    y, _ = run("long_taps", 12000, [24000], np.tile(np.sin(2 * np.pi * 300 * seconds), (2, 1)))
    expected = np.sin(2 * np.pi * 300 * (seconds - 750 / RATE))
    assert esr(y[0, 3000:], expected[3000:]) < 1e-5  # A Hann-windowed sinc ripples by 0.3% at most.


@pytest.mark.parametrize(
    ("name", "knobs"),
    [
        ("compressor", {"threshold_db": -18, "ratio": 6, "attack_ms": 2, "release_ms": 80}),
        ("compressor", {"knee_db": 12, "makeup_db": -3, "mix": 0.75}),
        ("sidechain", {"sidechain_hz": 256, "attack_ms": 2}),
        ("sidechain", {"sidechain_hz": 0}),
        ("phaser", {"rate_hz": 3, "feedback": -0.25, "sweep_low_hz": 64, "sweep_high_hz": 512}),
        ("phaser_1", {"stereo_phase_degrees": 45}),
        ("paper_phaser_1", {"rate_hz": 2, "feedback": 0.5, "depth": 0.25, "bias": 0.125}),
    ],
)
def test_a_knob_is_the_setting_of_its_name(name, knobs, run, folder):
    model, x = load(folder / f"{name}.json"), noise(4000)
    script = [f"turn {knob} {value}" for knob, value in knobs.items()]
    y, latency = run(name, model.sample_rate, [*script, 4100], np.pad(x, [(0, 0), (0, 100)]))
    for knob, value in knobs.items():
        setattr(model, *(("sweep_hz", [64, 512]) if "sweep" in knob else (knob, value)))
    assert esr(y[:, latency:][:, :4000], model.render(x)) < SAME_ESR


@pytest.mark.parametrize("knob", ["bypass 1", "mix_percent 0"])
def test_the_dry_signal_is_as_late_as_the_latency(knob, run):
    y, latency = run("compressor", RATE, [f"turn {knob}", 500], noise(500))
    assert latency == 8
    np.testing.assert_array_equal(y[:, 8:], noise(500)[:, :-8])


@pytest.mark.parametrize(
    ("name", "knob"),
    [
        *(("compressor", knob) for knob in ("makeup_db 24", "threshold_db 0", "bypass 1")),
        *(("phaser", knob) for knob in ("rate_hz 10", "sweep_high_hz 100", "mix_percent 0")),
    ],
)
def test_a_knob_that_jumps_makes_no_click(name, knob, run):
    still, _ = run(name, RATE, [4000], tone(4000))
    y, _ = run(name, RATE, [2028, f"turn {knob}", 1972], tone(4000))
    assert esr(y, still) > 1e-3
    # A 100 Hz tone bends by 0.6% of its peak at each sample. A step would bend by all of its size.
    assert abs(np.diff(y[0, 1000:], 2)).max() < 0.02 * abs(y[0, 1000:]).max()


@pytest.mark.parametrize("name", ["compressor", "phaser", "paper_phaser_1"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e300])
def test_an_effect_recovers_from_a_bad_sample(name, fault, run):
    clean, x = run(name, RATE, [RATE], tone(RATE))[0], tone(RATE)
    x[0, 100] = fault
    y, _ = run(name, RATE, [RATE], x)
    assert np.isfinite(y).all()
    assert esr(y[:, -1000:], clean[:, -1000:]) < 1e-3


def test_a_phaser_that_diverges_is_reset_and_keeps_sounding(run):
    with pytest.warns(UserWarning, match="diverges"):
        Phaser(48000, **PLAIN["wild"].settings() | {"feedback": 0.95})
    y, _ = run("wild", 48000, ["turn feedback 0.95", 3 * RATE], noise(3 * RATE))
    assert 100 < abs(y).max() < 1e4
    assert abs(y).reshape(30, -1).max(1).min() > 1e-3


@pytest.mark.parametrize("name", ["compressor", "phaser", "paper_phaser_1"])
def test_a_tail_ends_before_it_is_subnormal(name, run):
    y, _ = run(name, RATE, [40 * RATE], np.pad(noise(400), [(0, 0), (0, 40 * RATE - 400)]))
    assert not ((y != 0) & (abs(y) < np.finfo(np.float32).tiny)).any()
    assert abs(y[:, -RATE:]).max() < 1e-30


def test_patch_0_steps_through_the_notes_and_any_other_stays(run):
    def strikes(*script):
        key = ["midi 144 57 100", 400, "midi 128 57 0", 400]
        return run("line", RATE, [*script, *key * 3])[0][0, -2400:].reshape(3, -1)

    first, second, third = strikes()
    assert esr(first, second) > 0.01
    np.testing.assert_array_equal(third, first)
    np.testing.assert_array_equal(strikes("turn patch 2"), [second] * 3)
    np.testing.assert_array_equal(strikes("midi 144 1 1", 9, "reset")[0], first)


def test_velocity_and_volume_scale_the_level_and_a_note_starts_on_its_sample(run):
    full = run("line", RATE, [7, "midi 144 45 100", 500])[0][0]
    assert np.flatnonzero(abs(full) > 1e-9)[0] == 8  # The wave starts at zero.
    for script in (["midi 144 45 10"], ["turn volume_db -20", "midi 144 45 100"]):
        assert esr(run("line", RATE, [*script, 500])[0][0], full[7:] / 10) < SAME_ESR


@pytest.mark.parametrize(
    ("knob", "change", "gain"),
    [
        ("resonance_percent 200", lambda note: note.curves["q"].fill(4), 1),
        ("decay_percent 50", lambda note: setattr(note, "duration_s", 0.25), 1),
        ("drive_db 20", lambda note: setattr(note, "drive", 5), 0.1**0.5),
    ],
)
def test_the_synths_knobs(knob, change, gain, run):
    change(note := held_note(45, 900))
    expected = gain * SynthLine(RATE, [note], length=3000, filter="lowpass", hop=40)().numpy()
    assert (
        esr(run("line", RATE, [f"turn {knob}", "midi 144 45 100", 3000])[0][0], expected) < SAME_ESR
    )


def test_only_overlapping_keys_slide(run):
    def second_note(*between):
        script = ["turn patch 1", "turn slide_ms 200", "midi 144 45 100", 19200, *between, 57600]
        return pitch_of(run("line", FINE_RATE, script)[0][0, -57600:])

    on, off = "midi 144 52 100", "midi 128 45 0"
    slide = second_note(on, 5, off)
    assert slide[0] < 47
    assert np.diff(slide).min() > -0.05
    assert slide[-1] == pytest.approx(52, abs=0.05)
    for touching in ((on, off), (off, on)):
        assert second_note(*touching)[1:] == pytest.approx(52, abs=0.05)


def test_a_released_key_fades_and_the_wheel_bends(run):
    script = ["midi 224 0 0", "midi 144 45 100", 40000, "midi 144 45 0", 40000]
    y = run("line", FINE_RATE, script)[0][0]
    assert pitch_of(y[:40000])[1:] == pytest.approx(43, abs=0.05)
    assert abs(y[60000:]).max() < 1e-9


@pytest.mark.parametrize("rate", [22050, 96000])
def test_the_synth_keeps_its_pitch_time_and_tone_at_another_rate(rate, run):
    ours = run("line", rate, ["midi 144 45 100", rate])[0][0]
    line = SynthLine(rate, [held_note(45, 900)], length=rate, filter="lowpass", hop=40)
    assert esr(ours, line().numpy()) < SAME_ESR
