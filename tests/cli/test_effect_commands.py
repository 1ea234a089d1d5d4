"""`allpole fit compressor` and `allpole apply`."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from allpole.cli import _console, main
from allpole.models import Compressor, load, save
from support.compressor_takes import FF_A, FURTHER, RATE, compress, delayed, esr, plucks

FIT = "fit compressor dry.wav wet.wav -o fit.json"


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("dry.wav", plucks(), RATE, "DOUBLE")
    soundfile.write("wet.wav", compress(plucks()), RATE, "DOUBLE")
    save(Compressor(RATE, **FF_A | FURTHER), "model.json")
    return load("model.json")


def folder_contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def interrupt_at(monkeypatch, share):
    def update(self, task, *, completed, **fields):
        if (completed or 0) >= share:
            raise KeyboardInterrupt

    monkeypatch.setattr(_console.Progress, "update", update)


def test_a_take_as_people_make_it_is_cloned(capsys):
    wet, name = -0.25 * compress(plucks()), "Ünï 声 [wet].FLAC"
    soundfile.write(name, np.outer(delayed(wet, 300), [0, 1]), RATE, "PCM_24")
    assert main(["fit", "compressor", "dry.wav", name, "-o", "fit.json"]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    for words in (f"right channel of {name}", "300 samples", "inverted", "held-out", "plain gain"):
        assert words in out
    assert ["Ratio", "3:1"] in [line.split() for line in out.splitlines()]
    assert len(out.splitlines()) <= 24
    assert "Internal setting" not in out
    assert main(["apply", "fit.json", "dry.wav", "clone.wav"]) == 0
    assert esr(soundfile.read("clone.wav")[0], wet) < 1e-6


def test_the_json_report_and_the_plot(capsys):
    assert main([*FIT.split(), "--json", "--holdout", "0", "--plot", "fit.svg"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["parameters"]["release_ms"] == pytest.approx(100, rel=0.01)
    assert report["esr_percent"]["fitted"] < 1e-4
    assert report["plain_gain_esr_percent"]["fitted"] > 1
    assert report["esr_percent"]["holdout"] is None
    assert report["verdict"] == "fair"  # Nothing was held out.
    assert list(report["measured"]) == ["threshold_db", "ratio", "attack_ms", "release_ms"]
    assert report["covered_db"][0] < report["measured"]["threshold_db"] < report["covered_db"][1]
    assert max(report["error_by_band_percent"].values()) < 1e-4
    for words in ("Gain reduction, dB", "Input level, dBFS", "Band, Hz"):
        assert words in Path("fit.svg").read_text(encoding="utf-8")


def test_the_report_leads_with_the_verdict_and_listen_writes_three_files(capsys):
    assert main([*FIT.split(), "--form", "paper", "--details", "--listen", "hear"]) == 0
    out = capsys.readouterr().out
    assert out.startswith("Verdict: close.")
    assert out.index("Measured") < out.index("ESR is") < out.index("Where") < out.index("Internal")
    target, clone, difference = (
        soundfile.read(f"hear/{name}.wav")[0] for name in ("target", "clone", "difference")
    )
    np.testing.assert_allclose([target, clone], [compress(plucks())] * 2, atol=1e-4)
    np.testing.assert_allclose(difference, target - clone, atol=1e-7)


def test_an_interrupted_fit_writes_its_best_model(capsys, monkeypatch):
    interrupt_at(monkeypatch, 0.11)
    assert main(FIT.split()) == 130
    assert "fit.json holds the best model so far" in capsys.readouterr().err
    assert esr(load("fit.json")(torch.tensor(plucks())).detach(), compress(plucks())) < 0.01


@pytest.mark.parametrize("command", [FIT, "apply model.json dry.wav wet.wav"])
def test_an_interrupt_with_nothing_to_keep_changes_no_file(command, monkeypatch):
    before = folder_contents()
    interrupt_at(monkeypatch, 0)
    assert main(command.split()) == 130
    assert folder_contents() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit compressor dry.wav silent.wav -o model.json", "silent.wav is silent"),
        ("fit compressor nan.wav wet.wav -o model.json", "sample 9000 is NaN"),
        ("fit compressor dry.wav other.wav -o model.json", "do not line up"),
        ("fit compressor model.json wet.wav -o fit.json", "is not audio"),
        ("fit compressor dry.wav gone.wav -o fit.json", "no such file"),
        ("fit compressor dry.wav wet.wav -o wet.wav", "it is also an input"),
        ("fit compressor dry.wav wet.wav -o other.wav", "a model, not audio"),
        ("fit compressor dry.wav wet.wav -o gone/fit.json", "there is no folder"),
        (f"{FIT} --plot fit.txt", "end its name in .png"),
        (f"{FIT} --listen wet.wav", "--listen takes a folder"),
        (f"{FIT} --holdout 25", "holdout is 25"),
        ("apply model.json dry.wav ./dry.wav", "it is also an input"),
        ("apply model.json dry.wav model.json", "it is also an input"),
        ("apply dry.wav model.json out.wav", "it is not JSON"),
        ("apply model.json nan.wav wet.wav --block 1000", "sample 9000 is NaN"),
        ("apply model.json dry.wav gone/out.wav", "there is no folder"),
        ("apply model.json dry.wav out.m4a", "not a known audio format"),
        ("apply model.json dry.wav out.wav --block 0", "--block is 0"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(command, message, capsys):
    soundfile.write("silent.wav", np.zeros(RATE), RATE)
    soundfile.write("nan.wav", np.insert(plucks(), 9000, np.nan), RATE, "FLOAT")
    soundfile.write("other.wav", plucks(seed=1), RATE)
    before = folder_contents()
    assert main(command.split()) == 1
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\n") == 1
    assert message in err
    assert folder_contents() == before


@pytest.mark.parametrize("offset", [0, 4, -4])
@pytest.mark.parametrize(("length", "block"), [(2, 1), (30, 3), (5000, 777), (5000, 10**6)])
def test_apply_gives_the_module_output_at_any_block_size(model, offset, length, block):
    model.offset_samples = offset
    save(model, "model.json")
    x = np.stack([plucks(), plucks(seed=1)])[:, 100 : 100 + length]
    soundfile.write("in.wav", x.T, RATE, "DOUBLE")
    assert main(f"apply model.json in.wav out.wav --block {block} --subtype DOUBLE".split()) == 0
    wanted = model.render(torch.tensor(x)).detach()
    np.testing.assert_allclose(soundfile.read("out.wav")[0].T, wanted, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "subtype", "channels", "rate"),
    [
        ("in.wav", "PCM_U8", 1, 1234),
        ("in.wav", "ULAW", 3, RATE),
        ("in.AIFF", "PCM_24", 6, 48000),
        ("in.rf64", "FLOAT", 2, 48000),
    ],
)
def test_apply_keeps_channels_length_and_rate(model, name, subtype, channels, rate):
    soundfile.write(name, np.outer(plucks(0.2), np.linspace(1, 0.2, channels)), rate, subtype)
    assert main(["apply", "model.json", name, "out.wav"]) == 0
    x, y = (soundfile.read(file, always_2d=True)[0].T for file in (name, "out.wav"))
    assert (soundfile.info("out.wav").samplerate, soundfile.info("out.wav").subtype) == (
        rate,
        "FLOAT",
    )
    wanted = model.render(torch.tensor(x), sample_rate=rate).detach()
    np.testing.assert_allclose(y, wanted, rtol=0, atol=1e-7)


def test_apply_needs_no_more_memory_for_a_longer_file():
    def peak_bytes(blocks):
        soundfile.write("in.wav", np.resize(plucks(), blocks * 2**15), RATE)
        tracemalloc.start()
        try:
            assert main(["apply", "model.json", "in.wav", "out.wav"]) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    main(["apply", "model.json", "dry.wav", "out.wav"])  # Compiles the kernels.
    assert peak_bytes(30) < 1.5 * peak_bytes(3)
