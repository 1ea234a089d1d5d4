"""Saving and loading, on the compressor. The other models' own fields are tested with them."""

import json

import numpy as np
import pytest
import torch

import allpole
from allpole.models import Compressor, load, save
from support.compressor_takes import FF_A, FURTHER, RATE, compress, delayed, plucks

# Every release must load this file, and give the sound that is checked below.
VERSION_1 = """{
  "format": "allpole-model",
  "version": 1,
  "model": "compressor",
  "sample_rate": 8000.0,
  "offset_samples": -1,
  "parameters": {
    "form": "default",
    "inverted": true,
    "threshold_db": -20.0,
    "ratio": 3.0,
    "attack_ms": 1.0,
    "release_ms": 100.0,
    "rms_ms": 1.6378,
    "makeup_db": 0.0,
    "slow_mix": 0.4,
    "slow_attack_ms": 10.0,
    "slow_release_ms": 600.0,
    "highpass_hz": 15.0,
    "shelf_hz": 300.0,
    "shelf_db": -1.5,
    "taps": [0.7, 0.35, -0.05]
  }
}
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Компрессор 1.JSON"


def test_version_1_keeps_its_sound_and_its_text(path):
    path.write_text(VERSION_1)
    model, x = load(path), plucks(0.5)
    wanted = -delayed(compress(np.r_[x, 0], FF_A | FURTHER), -1)
    np.testing.assert_allclose(model.render(torch.tensor(x)).detach(), wanted, atol=1e-12)
    save(model, path)
    assert path.read_text() == VERSION_1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_an_editor_may_change_the_encoding_and_the_layout(path, encoding):
    text = json.dumps(json.loads(VERSION_1), indent="\t", sort_keys=True)
    path.write_text(text + "\n\n", encoding=encoding, newline="\r\n")
    assert load(path).release_ms.item() == pytest.approx(100)


@pytest.mark.parametrize("form", ["default", "paper", "frequency-sampling"])
def test_a_saved_model_sounds_the_same(path, form):
    model = Compressor(RATE, form=form, threshold_db=-25, ratio=np.inf, rms_ms=0, attack_ms=2)
    save(model, path)
    x = torch.tensor(plucks(0.5))
    torch.testing.assert_close(load(path)(x), model.double()(x), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "version is 4, .* newer allpole"),
        ('"version": 1', '"version": "one"', 'version is "one", but must be a finite number'),
        ('"compressor"', '"flanger"', 'model is "flanger", but must be "compressor" or'),
        ('"format"', '"kind"', 'it lacks "format"'),
        ("8000.0", "0", "sample_rate is 0"),
        ('les": -1', 'les": 0.5', "offset_samples is 0.5, but must be a whole number"),
        ('"ratio": 3.0', '"ratio": 0.5', "parameters.ratio is 0.5, .* at least 1"),
        ('"ratio": 3.0', '"ratio": NaN', "parameters.ratio is NaN"),
        ('"ratio": 3.0', '"ratio": true', "parameters.ratio is true"),
        ('"ratio": 3.0,', "", "parameters.ratio is missing"),
        ('"ratio": 3.0', '"ratio": 3, "ratio": 4', '"ratio" appears twice'),
        ('"ratio": 3.0', '"ratio": 3, "hold_ms": 4', '"parameters.hold_ms" is not a field'),
        ('"ratio": 3.0', '"ratio": 3,5', "broken at line 11"),
        ("true", "1", "parameters.inverted is 1, but must be true or false"),
        ("0.35", "null", r"parameters.taps\[1\] is null"),
        ("[0.7, 0.35, -0.05]", "[]", "parameters.taps is .* one or more"),
        ('{\n  "format"', 'My LA-2A\n{"format"', "broken at line 1, column 1"),
        (VERSION_1[200:], "", "its JSON is broken"),
        (VERSION_1, "RIFF", "it is not JSON"),
        (VERSION_1, "[]", 'it lacks "format"'),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_file_and_its_field_are_named(path, old, new, message):
    path.write_text(VERSION_1.replace(old, new))
    with pytest.raises(allpole.FileError, match=message) as caught:
        load(path)
    assert path.name in str(caught.value)


def test_a_model_that_would_not_load_leaves_the_old_file(path):
    path.write_text(VERSION_1)
    diverged = Compressor(RATE)
    diverged.raw["attack_ms"].data.fill_(np.nan)
    for model, message in [
        (diverged, "attack_ms is NaN"),
        (Compressor(RATE, ratio=[2, 3]), "parameters.ratio is"),
        (torch.nn.Identity(), "model is Identity"),
    ]:
        with pytest.raises(allpole.AllpoleError, match=message):
            save(model, path)
    assert path.read_text() == VERSION_1
    assert list(path.parent.iterdir()) == [path]
