"""The compressor's detectors, knee, mix, link and look-ahead."""

import json

import numpy as np
import pytest
import torch
from torch.func import functional_call

import allpole
from allpole.models import Compressor, load, save
from allpole.models._file import load_plain_effect
from support.compressor_takes import DESIGNS, FF_A, LATER_DESIGNS, RATE, compress_level, plucks

STEREO = np.stack([plucks(0.5), 0.5 * plucks(0.5, seed=1)])
EVERYTHING = DESIGNS["knee"] | {"mix": 0.8, "link": "maximum", "lookahead_ms": 1}
CASES = DESIGNS | LATER_DESIGNS | {"everything": EVERYTHING}


def model_of(settings):
    return Compressor(RATE, dtype=torch.float64, **settings)


@pytest.mark.parametrize("name", CASES)
def test_each_design_follows_its_equations_whole_and_in_blocks(name):
    model, x = model_of(CASES[name]), torch.tensor(STEREO)
    state, blocks = None, []
    for block in x.tensor_split([0, 1, 2, 2, 5, 700, 701], dim=-1):
        y, state = model(block, state=state, return_state=True)
        blocks.append(y)
    for y in (model(x), torch.cat(blocks, -1)):
        np.testing.assert_allclose(y.detach(), compress_level(STEREO, **CASES[name]), atol=1e-12)


def test_render_undoes_the_lookaheads_delay():
    model = model_of(DESIGNS["lookahead"] | {"ratio": 1, "makeup_db": 0})
    np.testing.assert_allclose(model.render(STEREO), STEREO, atol=1e-12)


def test_a_link_joins_the_channels_of_each_item_in_a_batch():
    batch = np.stack([STEREO, 0.3 * STEREO[::-1]])
    expected = [compress_level(item, **DESIGNS["maximum"]) for item in batch]
    np.testing.assert_allclose(model_of(DESIGNS["maximum"]).render(batch), expected, atol=1e-12)


@pytest.mark.parametrize("detector", ["paper", "peak", "rms", "envelope", "decibel", "decoupled"])
def test_the_gradients_are_right_and_finite_in_silence(detector):
    model = model_of(EVERYTHING | {"detector": detector, "rms_ms": 1, "sidechain_hz": 90})
    names = "threshold_db", "ratio", "attack_ms", "release_ms", "knee_db", "mix", "sidechain_hz"
    names = [f"raw.{name}" for name in names]
    x = torch.tensor(np.pad(STEREO[:, :200], [(0, 0), (20, 0)]))

    def output(*values):
        return functional_call(model, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(output, tuple(map(model.get_parameter, names)), fast_mode=True)


@pytest.mark.parametrize("name", CASES)
def test_a_file_with_a_new_field_has_a_later_version_and_sounds_the_same(name, tmp_path):
    model, path = model_of(CASES[name]), tmp_path / "model.json"
    save(model, path)
    version = 3 if name in LATER_DESIGNS else 2
    assert json.loads(path.read_text())["version"] == version
    for loaded in (load(path), load_plain_effect(path)):
        np.testing.assert_allclose(loaded.render(STEREO), model.render(STEREO), atol=1e-10)
    path.write_text(path.read_text().replace(f'"version": {version}', f'"version": {version - 1}'))
    with pytest.raises(allpole.FileError, match=f"version is {version - 1}, but must be {version}"):
        load(path)


def test_settings_that_are_switched_off_leave_a_file_at_version_1(tmp_path):
    save(
        model_of(FF_A | {"knee_db": 0, "mix": 1, "link": "none", "sidechain_hz": 0}),
        tmp_path / "new.json",
    )
    save(model_of(FF_A), tmp_path / "old.json")
    assert (tmp_path / "new.json").read_text() == (tmp_path / "old.json").read_text()
    assert json.loads((tmp_path / "old.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("source", "target"),
    [(EVERYTHING, FF_A), (FF_A, EVERYTHING), (CASES["mid"], FF_A), (FF_A, CASES["mid"])],
)
def test_a_state_dict_carries_the_whole_design(source, target):
    source, target = model_of(source), model_of(target)
    target.load_state_dict(source.state_dict())
    np.testing.assert_allclose(target.render(STEREO), source.render(STEREO), atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"detector": "vca"}, "detector is"),
        ({"link": True}, "link is"),
        ({"mix": 50}, "mix is 50"),
        ({"knee_db": -1}, "knee_db is -1"),
        ({"lookahead_ms": 500}, "lookahead_ms is 500"),
        ({"form": "paper", "knee_db": 3}, "not a setting of the paper form"),
    ],
)
def test_a_bad_design_is_named(settings, message):
    with pytest.raises(allpole.ArgumentError, match=message):
        Compressor(RATE, **settings)
