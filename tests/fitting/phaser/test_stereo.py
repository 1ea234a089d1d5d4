"""Phasers whose channels are swept out of step, from the recording to `allpole apply`."""

import json

import numpy as np
import pytest
import soundfile

from allpole.cli import main
from allpole.fitting import fit_phaser
from allpole.fitting._probes import phaser_probe
from support.phaser_pedals import RATE, esr, noise, pedal, ramp, sine, stereo_pedal

STEREO, OTHER = (np.stack([noise(1.5, seed=seed + side) for side in range(2)]) for seed in (0, 2))
LEFT = STEREO[0]


@pytest.mark.parametrize(
    ("dry", "heard", "degrees", "settings"),
    [
        (LEFT, [LEFT, LEFT], 180, {"feedback": 0.7, "shape": sine}),
        ([LEFT, LEFT], [LEFT, LEFT], 4, {"stages": 2}),
        (STEREO * [[0.2], [1]], STEREO * [[0.2], [1]], 250, {"stages": 6, "shape": ramp}),
        (STEREO, [STEREO.mean(0)] * 2, 90, {"feedback": -0.5}),
    ],
    ids=["mono input", "dual input", "louder on the right", "summed input"],
)
def test_a_stereo_pedal_is_cloned_on_both_channels(dry, heard, degrees, settings):
    fit = fit_phaser(np.array(dry), stereo_pedal(heard, degrees, rate_hz=3, **settings), RATE)
    assert fit.model.stereo_phase_degrees.item() == pytest.approx(degrees, abs=0.1)
    wanted = stereo_pedal(OTHER, degrees, rate_hz=3, **settings)
    assert max(map(esr, fit.model.render(OTHER), wanted)) < 1e-4


def test_channels_that_are_swept_in_step_get_no_stereo_phase():
    fit = fit_phaser(STEREO, stereo_pedal(STEREO, 0, rate_hz=3) + 0.01 * OTHER, RATE)
    assert fit.model.stereo_phase_degrees is None
    assert len(fit.channel_esrs) == 2
    assert max(fit.channel_esrs) < 1e-3


def test_a_channel_with_another_effect_neither_spoils_the_first_nor_is_called_close():
    wet = np.stack([0.8 * pedal(LEFT, rate_hz=1.7, stages=8), pedal(LEFT, rate_hz=3)])
    fit = fit_phaser(LEFT, wet, RATE)
    assert fit.channel_esrs[1] < 1e-4
    assert fit.verdict == "poor"
    assert "the channels differ" in fit.reason


def test_the_stereo_probe_has_a_noise_for_each_channel():
    left, right = phaser_probe(RATE, 2)
    np.testing.assert_array_equal(left, phaser_probe(RATE, 1)[0])
    assert abs(np.corrcoef(left, right)[0, 1]) < 0.05


@pytest.mark.slow
def test_the_commands_clone_and_stream_a_stereo_pedal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wet = np.pad(stereo_pedal(STEREO, 120, rate_hz=3), [(0, 0), (300, 0)])
    for name, audio in {"dry": STEREO, "wet": wet, "other": OTHER}.items():
        soundfile.write(f"{name}.wav", audio.T, RATE, "FLOAT")
    assert (
        main(["fit", "phaser", "dry.wav", "wet.wav", "-o", "pedal.json", "--plot", "fit.png"]) == 0
    )
    assert json.loads((tmp_path / "pedal.json").read_text())["version"] == 3
    assert main(["apply", "pedal.json", "other.wav", "out.wav", "--block", "777"]) == 0
    output = soundfile.read("out.wav")[0].T
    assert max(map(esr, output, stereo_pedal(OTHER, 120, rate_hz=3))) < 1e-4
