"""What all effects do alike: their settings, `render`, and their copies without Torch."""

import json

import numpy as np
import pytest
import torch

import allpole
from allpole.models import Compressor, PaperPhaser, Phaser
from allpole.models._file import converted
from support.compressor_takes import FF_A, FURTHER, RATE, plucks

# Rounding in float64, times the gain of the paper phaser's direct form.
CLOSE = {"rtol": 0, "atol": 1e-10}
# Every setting, each away from its default.
SETTINGS = {
    Compressor: FF_A | FURTHER | {"makeup_db": 2.0},
    Phaser: {
        "stages": 6,
        "rate_hz": 2,
        "phase_cycles": 0.3,
        "feedback": -0.4,
        "loop_highpass_hz": 60.0,
        "loop_delay_samples": 0.25,
        "dry_gain": 0.3,
        "loop_gain": 0.1,
        "wet_gain": 0.7,
        "highpass_hz": 30.0,
        "shelf_hz": [300.0, 2000.0],
        "shelf_gain": [0.8, 1.2],
        "sweep_hz": [100.0, 900.0, 400.0],
        "drift_step_s": 0.1,
        "drift_cycles": [0.0, 0.05, -0.02],
    },
    PaperPhaser: {
        "hop_ms": 5.0,
        "rate_hz": 2,
        "phase_radians": 0.7,
        "sigma": 0.2,
        "amplitude": 0.9,
        "depth": 0.1,
        "bias": -0.1,
        "through_gain": 0.8,
        "feedback": 0.4,
        "biquad_b": [0.9, 0.1, -0.2],
        "raw_biquad_a": [0.1, -0.3],
    },
}
X = np.stack([plucks(0.3), plucks(0.3, seed=1)])

each_kind = pytest.mark.parametrize("kind", SETTINGS)
with_and_without_torch = pytest.mark.parametrize("plain", [False, True], ids=["torch", "plain"])


def make(kind, plain=False, **settings):
    options = {"dtype": torch.float64} if kind is Compressor else {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = kind(RATE, **options, **settings)
    return converted(model, plain=True) if plain else model


@each_kind
@with_and_without_torch
def test_every_setting_is_assigned_and_read_by_name(kind, plain):
    model = make(kind, plain)
    assert model.settings().keys() == SETTINGS[kind].keys()
    for name, value in SETTINGS[kind].items():
        setattr(model, name, value)
        read = torch.as_tensor(getattr(model, name), dtype=torch.float64)
        assert read.tolist() == pytest.approx(value, rel=1e-12), name
        assert model.settings()[name] == read.tolist(), name
    np.testing.assert_allclose(model.render(X), make(kind, **SETTINGS[kind]).render(X), **CLOSE)


@each_kind
@with_and_without_torch
def test_settings_are_plain_values(kind, plain):
    settings = make(kind, plain, **SETTINGS[kind]).settings()
    assert repr(json.loads(json.dumps(settings))) == repr(settings)


@each_kind
@with_and_without_torch
@pytest.mark.parametrize("value", [np.nan, "loud"])
def test_no_setting_takes_what_is_not_a_number(kind, plain, value):
    model = make(kind, plain, **SETTINGS[kind])
    before = model.settings()
    for name in before:
        with pytest.raises(allpole.AllpoleError, match=name):
            setattr(model, name, value)
    assert model.settings() == before


@with_and_without_torch
@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Compressor, "ratio", 0.5),
        (Compressor, "attack_ms", -1),
        (Compressor, "slow_mix", 1.5),
        (Phaser, "rate_hz", 0),
        (Phaser, "stages", 2.5),
        (Phaser, "sweep_hz", [100, -1]),
        (Phaser, "shelf_gain", [1.0]),
        (PaperPhaser, "feedback", 1),
        (PaperPhaser, "biquad_b", [1.0]),
    ],
)
def test_a_value_out_of_range_is_refused(kind, name, value, plain):
    model = make(kind, plain)
    before = model.settings()
    with pytest.raises(allpole.ArgumentError, match=name):
        setattr(model, name, value)
    assert model.settings() == before


@each_kind
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_render_returns_the_kind_of_array_that_it_was_given(kind, dtype):
    model, x = make(kind, **SETTINGS[kind]), X.astype(dtype)[:, ::-1]
    model.offset_samples, x.flags.writeable = -3, False
    y = model.render(x)
    assert type(y) is np.ndarray
    np.testing.assert_array_equal(y, model.render(torch.tensor(x.copy())).detach())
    assert y.dtype == dtype


@each_kind
@pytest.mark.parametrize("rate", [None, 11025])
def test_the_plain_effect_sounds_as_the_module_does(kind, rate):
    model = make(kind, **SETTINGS[kind])
    model.offset_samples = 2
    expected = model.render(torch.tensor(X), sample_rate=rate).detach()
    y = converted(model, plain=True).render(X, sample_rate=rate)
    np.testing.assert_allclose(y, expected, **CLOSE)


@pytest.mark.slow
def test_a_compiled_phaser_gives_the_same_output_and_gradients():
    model, x = make(Phaser, **SETTINGS[Phaser]), torch.tensor(X[:, :200])

    def results(run):
        y = run(x)
        return y, *torch.autograd.grad(y.square().sum(), list(model.parameters()))

    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(results(compiled), results(model), **CLOSE)
