"""`allpole probe`."""

import numpy as np
import pytest
import soundfile

from allpole.cli import main
from support.compressor_takes import RATE, delayed, pair_of


@pytest.mark.parametrize("kind", ["compressor", "phaser"])
@pytest.mark.parametrize(
    ("options", "rate", "channels"),
    [([], 48000, 1), (["--sample-rate", "8000", "--stereo"], 8000, 2)],
)
def test_a_probe_is_short_and_does_not_clip(kind, options, rate, channels, tmp_path, capsys):
    assert main(["probe", kind, str(tmp_path / "probe.wav"), *options]) == 0
    audio, found_rate = soundfile.read(tmp_path / "probe.wav", always_2d=True)
    assert (found_rate, audio.shape[1]) == (rate, channels)
    assert 20 < len(audio) / rate <= 30
    assert 0.2 < abs(audio).max() < 1
    assert f"allpole fit {kind}" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["compressor", "phaser"])
def test_a_probe_lines_up_through_distortion(kind, tmp_path):
    main(["probe", kind, str(tmp_path / "probe.wav"), "--sample-rate", str(RATE)])
    dry, _ = soundfile.read(tmp_path / "probe.wav")
    assert pair_of(dry, delayed(np.tanh(30 * dry), 12345)).latency_samples == 12345


def test_a_rate_in_kilohertz_is_refused(tmp_path, capsys):
    assert main(["probe", "phaser", str(tmp_path / "probe.wav"), "--sample-rate", "48"]) == 1
    assert "--sample-rate is 48" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
