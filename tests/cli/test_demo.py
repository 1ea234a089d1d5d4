import json

import numpy as np
import pytest

from allpole._io.audio import read_audio, write_audio
from allpole.cli import _demo, main
from allpole.fitting import _sweep

pytestmark = pytest.mark.xdist_group("demo")

GOAL_ESR = 1e-3
NOISE = np.random.default_rng(0).normal(size=(2, 48_000))
N = np.arange(48_000)

RECORDINGS = {
    "stereo noise": (NOISE, 16_000),
    "one silent channel": (NOISE * [[0], [1]], 44_100),
    "faint, with silent stretches": (1e-20 * NOISE[:1] * (N % 16_000 < 5000), 16_000),
    "a tone within the sweep": (np.sin(N[None]), 16_000),
    "clicks": (1.0 * (N[None] % 3001 == 7), 16_000),
    "an offset": (np.ones((1, 9000)), 16_000),
    "a high rate": (NOISE[:1], 192_000),
    "a low rate": (NOISE[:1, :3000], 100),
    "under a frame": (np.sin(0.06 * N[None, :441]), 44_100),
    "one sample": (np.ones((1, 1)), 44_100),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def esr(output, target):
    return np.sum((output - target) ** 2) / np.sum(target**2)


@pytest.mark.parametrize("name", RECORDINGS)
def test_any_recording_is_matched(name):
    x, sample_rate = RECORDINGS[name]
    target = _sweep.hidden_sweep(x.shape[-1], sample_rate).apply(x)
    found = _sweep.recover(x, target, sample_rate)
    assert esr(found.output, target) < GOAL_ESR
    assert found.errors[-1] == pytest.approx(esr(found.output, target), rel=1e-3, abs=1e-15)


def test_recovers_a_sweep_that_is_not_the_demos_own():
    rising = np.log(np.linspace([0.9, 10], [0.2, 2], 301))
    hidden = _sweep.Sweep(rising, 160)
    found = _sweep.recover(NOISE, hidden.apply(NOISE), 16_000)
    np.testing.assert_allclose(found.sweep.logs, rising[::2], atol=0.02)


def test_gradient_is_exact():
    x = NOISE[:, :1000]
    search = _sweep._Search(x, x[::-1], lambda error: None)
    logs = np.log([[0.3, 2], [0.5, 4], [0.4, 1], [0.6, 3]])
    direction = NOISE[0, :8].reshape(4, 2)
    above, below = (
        search.evaluate(_sweep.Sweep(logs + step * direction, 400))[0] for step in (1e-6, -1e-6)
    )
    gradient = search.evaluate(_sweep.Sweep(logs, 400))[1]
    assert np.sum(gradient * direction) == pytest.approx((above - below) / 2e-6, rel=1e-7)


def test_default_reports_and_writes(folder, capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    rows = {line[:12].strip(): line[12:].split()[0] for line in out.splitlines()}
    target, recovered = (
        read_audio(f"allpole-demo/{n}.wav").samples for n in ("target", "recovered")
    )
    assert float(rows["error before"].rstrip("%")) > 10
    assert float(rows["error after"].rstrip("%")) == pytest.approx(
        100 * esr(recovered, target), 0.01
    )
    assert esr(recovered, target) < GOAL_ESR
    assert rows["backend"] == "numba"
    assert float(rows["speed"]) > 0
    assert (folder / "allpole-demo/sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("length", [3, 2000])
def test_recording_keeps_its_layout_and_does_not_clip(length, capsys, monkeypatch):
    monkeypatch.setenv("ALLPOLE_BACKEND", "numpy")
    write_audio("in.wav", 5 * NOISE[:, :length], 8000)
    assert main(["demo", "in.wav", "-o", "a/b", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["backend"], report["channels"]) == ("numpy", 2)
    assert report["esr_after"] < GOAL_ESR < report["esr_before"]
    for role in ("input", "target", "recovered"):
        samples, sample_rate = read_audio(report["files"][role])
        assert (samples.shape, sample_rate) == ((2, length), 8000)
        assert abs(samples).max() <= 1


def test_long_recording_is_used_from_its_first_sound(capsys, monkeypatch):
    monkeypatch.setattr(_demo, "_MAX_SAMPLES", 16_000)
    write_audio("in.wav", np.pad(NOISE / 8, ((0, 0), (128_000, 0))), 8000, subtype="DOUBLE")
    np.testing.assert_array_equal(_demo._read_excerpt("in.wav")[0], NOISE[:, :8000] / 8)
    assert "using 1.0 s of it, from 16.0 s on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["none.wav"], "no such file"),
        (["silent.wav"], "it is silent"),
        (["input.wav", "-o", "."], "also an input"),
        (["-o", "input.wav"], "it is a file"),
    ],
)
def test_mistake_writes_nothing(argv, cause, folder, capsys):
    write_audio("silent.wav", np.zeros(100), 8000)
    write_audio("input.wav", np.ones(100), 8000)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["demo", *argv]) == 1
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
