import json

import numpy as np
import pytest
import torch

from allpole import AllpoleError
from allpole.models import AcidSynth, LineNote, SynthEncoder, SynthLine


def make_line(sample_rate=8000, length=400, hop=40):
    curves = {"cutoff_hz": np.array([1800.0, 600.0]), "q": np.array([4.0])}
    note = LineNote(0.01, 0.02, 45, 0.25, 1, 0.5, 0.8, 2, 0.5, curves)
    return SynthLine(sample_rate, [note], length=length, filter="lowpass", hop=hop)


def make_encoder():
    return SynthEncoder(AcidSynth(8000), width=2)


@pytest.mark.parametrize(
    ("name", "value"), [("sample_rate", 8000), ("filter", "biquad"), ("hop", 50), ("window", 128)]
)
def test_an_assigned_synth_plays_as_one_built_so(name, value):
    synth, built = AcidSynth(), AcidSynth(**{name: value})
    setattr(synth, name, value)
    assert synth.settings() == AcidSynth().settings() | {name: value}
    per_note, per_row = built.raw_sizes
    rows = torch.linspace(-1, 1, 800 // built.hop)[:, None].expand(-1, per_row)
    patch = built.constrain(torch.zeros(per_note), rows, 110, 0.1)
    assert torch.equal(synth(patch, 800), built(patch, 800))


@pytest.mark.parametrize(("name", "value"), [("sample_rate", 9000), ("length", 300), ("hop", 20)])
def test_an_assigned_line_plays_as_one_built_so(name, value):
    line = make_line()
    setattr(line, name, np.int64(value))
    assert getattr(line, name) == json.loads(json.dumps(line.settings()))[name] == value
    assert torch.equal(line(), make_line(**{name: value})())


def test_a_line_is_rebuilt_from_its_settings():
    line = make_line()
    settings = json.loads(json.dumps(line.settings()))
    assert torch.equal(SynthLine(**settings)(), line())
    before, settings["notes"][0]["level"] = line(), 1.0
    line.notes = settings["notes"]
    assert torch.equal(line(), 2 * before)


def test_an_encoder_saves_the_synth_that_it_was_assigned(tmp_path):
    encoder = make_encoder()
    encoder.synth = AcidSynth(8000, window=128)
    encoder.synth.hop = 64
    encoder.save(tmp_path / "encoder.pt")
    synth = {"sample_rate": 8000, "filter": "lowpass", "hop": 64, "window": 128}
    assert SynthEncoder.load(tmp_path / "encoder.pt").settings() == {"synth": synth, "width": 2}


@pytest.mark.parametrize(
    ("make", "name", "value", "words"),
    [
        (AcidSynth, "sample_rate", 0, "positive number"),
        (AcidSynth, "hop", 1.5, "whole number"),
        (AcidSynth, "window", 0, "at least 1"),
        (AcidSynth, "filter", "comb", "pass lowpass"),
        (AcidSynth, "filter", "lstm", "cannot change"),
        (lambda: AcidSynth(filter="lstm"), "filter", "lowpass", "cannot change"),
        (lambda: AcidSynth(filter="lstm"), "window", 128, "no frequency response"),
        (make_line, "sample_rate", -1, "positive number"),
        (make_line, "length", 0, "at least 1"),
        (make_line, "hop", 0, "at least 1"),
        (make_line, "filter", "biquad", "cannot change"),
        (make_encoder, "width", 3, "cannot change"),
        (make_encoder, "synth", None, "AcidSynth"),
        (make_encoder, "synth", AcidSynth(9000), "cannot change"),
        (make_encoder, "synth", AcidSynth(8000, filter="biquad"), "cannot change"),
    ],
)
def test_a_refused_setting_changes_nothing(make, name, value, words):
    model = make()
    before = model.settings()
    with pytest.raises(AllpoleError, match=words):
        setattr(model, name, value)
    assert model.settings() == before
