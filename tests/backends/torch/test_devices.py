"""Devices that have no float64, and copies that would wait for a device, on a stand-in."""

import functools

import numpy as np
import pytest
import torch
from torch.func import functional_call

import allpole
from allpole import design, models
from allpole._core.devices import has_float64, send
from allpole_backends.torch import _operators
from support.other_device import DEVICE, other_device

RATE = 8000


def _played(model, x, *arguments, **options):
    weights = {
        name: p.detach().float().to(x.device, non_blocking=True)
        for name, p in model.named_parameters()
    }
    return functional_call(model, weights, arguments or (x,), options)


def _phaser(kind, x):
    model = kind(RATE)
    y, state = _played(model, x, state=model.state_at([3, 900]), return_state=True)
    return y + _played(model, x, state=state) + _played(model, x, sample_rate=2 * RATE)


def _synth(filter, x):
    synth = models.AcidSynth(RATE, filter=filter)
    per_note, per_row = synth.raw_sizes
    patch = synth.constrain(x[:, :per_note], x[:, None, :per_row], [55.1, 110.3], 0.01)
    return _played(synth, x, patch._replace(phase_cycles=x[:, 0], level=np.array([1, 0.5])), 100)


CALLS = {
    "stable": lambda x: allpole.forward(x, design.stable_coefficients(x[:, None, :4])),
    "triangle": lambda x: design.stability_triangle(x[:, :2]),
    "reflection": lambda x: design.direct_to_reflection(design.reflection_to_direct(x[:, :3] / 4)),
    "times": lambda x: design.coefficient_to_time(
        design.time_to_coefficient(x.abs(), sample_rate=RATE), sample_rate=RATE
    ),
    "cookbook": lambda x: design.biquad("peaking", 900 + x, q=2, gain_db=3.0, sample_rate=RATE)[0],
    "response": lambda x: design.frequency_response(x[:, :3], None, 50, sample_rate=RATE).abs(),
    "arrays": lambda x: allpole.iir(x, np.float32([1, 2]), np.float32([0.5])),
    "smooth": lambda x: allpole.smooth(x, 0.5, 0.25),
    "compressor": lambda x: _played(models.Compressor(RATE), x, sample_rate=2 * RATE),
    "phaser": functools.partial(_phaser, models.Phaser),
    "paper phaser": functools.partial(_phaser, models.PaperPhaser),
    **{name: functools.partial(_synth, name) for name in ("lowpass", "biquad", "lstm")},
}


def _output_and_gradient(call, device):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        x = torch.randn(2, 64).to(device, non_blocking=True).requires_grad_()
        y = call(x)
    return y, *torch.autograd.grad(y.sum(), x)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("float64", [True, False])
def test_a_device_gives_the_cpus_values_and_waits_only_for_want_of_float64(name, float64):
    expected = _output_and_gradient(CALLS[name], "cpu")
    with other_device(has_float64=float64) as waits:
        results = _output_and_gradient(CALLS[name], DEVICE)
        assert {result.device for result in results} == {DEVICE}
        assert not (float64 and waits)
        results = [result.cpu() for result in results]
    torch.testing.assert_close(results, list(expected))


def test_lists_and_integers_adopt_float32_but_a_float64_array_is_never_rounded():
    with other_device(has_float64=False):
        x = torch.tensor([1, 0, 0]).to(DEVICE)
        y = allpole.iir(x, [1], [-0.5])
        assert (y.dtype, y.tolist()) == (torch.float32, [1, 0.5, 0.25])
        assert allpole.forward(y, [0j]).dtype == torch.complex64
        with pytest.raises(allpole.ArgumentTypeError, match=r"a has the type float64.*to the CPU"):
            allpole.forward(y, np.array([-0.5]))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        ("Compressor", "ratio", 3.0),
        ("Phaser", "drift_cycles", [0, 0.5]),
        ("PaperPhaser", "depth", 0.5),
    ],
)
def test_a_model_is_edited_saved_and_rendered_without_float64(kind, name, value, tmp_path):
    model, x = getattr(models, kind)(RATE).float(), np.linspace(-1, 1, 64, dtype=np.float32)
    with other_device(has_float64=False):
        setattr(model.to(DEVICE), name, value)
        models.save(model, tmp_path / "model.json")
        y = model.render(x.astype(float))
    loaded = models.load(tmp_path / "model.json")
    assert loaded.settings()[name] == pytest.approx(value)
    assert y.dtype == np.float64
    torch.testing.assert_close(y.astype(np.float32), loaded.float().render(x))


def test_known_devices_are_not_tried():
    assert [has_float64(torch.device(name)) for name in ("cpu", "cuda", "mps")] == [1, 1, 0]


@pytest.mark.parametrize(("device", "non_blocking"), [("cuda", True), ("mps", False)])
def test_a_copy_blocks_only_where_it_must(device, non_blocking, monkeypatch):
    calls = []
    monkeypatch.setattr(torch.Tensor, "to", lambda t, *_, **options: calls.append(options) or t)
    send([1.0], torch.device(device), torch.float32)
    assert calls[-1] == {"non_blocking": non_blocking}


@pytest.mark.skipif(not _operators._TAKES_TAGS, reason="this Torch cannot tag a custom operator")
def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.allpole.filter_and_state, torch.ops.allpole.filter_gradients):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
