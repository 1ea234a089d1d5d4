"""The two forms of the phaser as Torch modules, and their files."""

import itertools
import json

import numpy as np
import pytest
import torch
from numpy.polynomial import polynomial
from scipy import signal

import allpole
from allpole.models import PaperPhaser, Phaser, load, save
from support.phaser_pedals import RATE, esr, noise, run_loop, triangle

# Rounding in float64, times the gain of a direct form with four poles near 0.9.
CLOSE = {"rtol": 0, "atol": 1e-10}


def default_phaser(rate=RATE, **changes):
    settings = {
        "rate_hz": 7.0,
        "sweep_hz": (150, 1200),
        "phase_cycles": 0.2,
        "feedback": 0.7,
        "loop_highpass_hz": 120.0,
        "loop_delay_samples": 0.3,
        "dry_gain": 0.4,
        "loop_gain": 0.2,
        "wet_gain": -0.6,
        "highpass_hz": 25.0,
        "shelf_hz": (200.0, 1500.0),
        "shelf_gain": (0.7, 1.3),
    }
    return Phaser(rate, **settings | changes)


def paper_phaser(rate=RATE, **changes):
    settings = {"rate_hz": 7.0, "phase_radians": 1.0, "bias": -0.1, "depth": 0.1, "feedback": 0.5}
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        model = PaperPhaser(rate, **settings | changes)
        for layer in model.mlp:
            layer.weight *= 3
        model.biquad_b.copy_(torch.tensor([0.8, 0.2, -0.1]))
        model.raw_biquad_a.copy_(torch.tensor([-0.2, 0.1]))
    return model


def drifting_phaser():
    return default_phaser(drift_cycles=(0, 0.1, -0.05), drift_step_s=0.02)


@pytest.fixture(params=[default_phaser, drifting_phaser, paper_phaser])
def model(request):
    return request.param()


def run(model, x, **options):
    with torch.no_grad():
        return model(torch.as_tensor(x), **options).numpy()


@pytest.mark.parametrize(("stages", "delay"), [(1, 0.3), (2, 1.0), (4, 0.0), (5, 0.3), (12, 0.6)])
def test_the_default_form_is_the_circuit_that_it_describes(stages, delay):
    x = noise(0.2)
    toned = signal.lfilter(*signal.bilinear([1, 0], [1, 2 * np.pi * 25], RATE), x)
    for hz, gain in ((200, 0.7), (1500, 1.3)):
        corner = 2 * np.pi * hz
        toned = signal.lfilter(*signal.bilinear([gain, corner], [1, corner], RATE), toned)
    break_hz = 150 * 8 ** triangle(7 * np.arange(x.size) / RATE + 0.2)
    u, v = run_loop(
        toned, break_hz, RATE, stages=stages, feedback=0.7, highpass_hz=120, delay=delay
    )
    output = run(default_phaser(stages=stages, loop_delay_samples=delay), x)
    np.testing.assert_allclose(output, 0.4 * toned + 0.2 * u - 0.6 * v, **CLOSE)


def test_a_stereo_phase_moves_the_lfo_of_every_right_channel():
    model, x = default_phaser(stereo_phase_degrees=90), noise(0.3).reshape(2, 3, -1)
    left, right = default_phaser(), default_phaser(phase_cycles=0.45)
    wanted = np.stack([run(each, x[:, i]) for i, each in enumerate((left, right, left))], 1)
    np.testing.assert_allclose(run(model, x), wanted, **CLOSE)
    np.testing.assert_allclose(run(model, x[0, 1]), run(left, x[0, 1]), **CLOSE)
    seconds = torch.linspace(0, 1, 9)
    torch.testing.assert_close(model.break_hz(seconds, channel=1), right.break_hz(seconds))

    late = run(model, x, state=model.state_at(torch.tensor([[0], [555]])))
    np.testing.assert_allclose(late[1, 1], run(right, x[1, 1], state=model.state_at(555)), **CLOSE)


def test_a_stereo_phase_trains():
    x = torch.from_numpy(noise(0.2).reshape(2, -1))
    model, target = default_phaser(), default_phaser(stereo_phase_degrees=100)(x).detach()
    model.stereo_phase_degrees = 90
    optimiser = torch.optim.Rprop([model.raw_stereo_phase_degrees], lr=0.005)
    for _ in range(25):
        optimiser.zero_grad()
        (model(x) - target).square().sum().backward()
        optimiser.step()
    assert model.stereo_phase_degrees.item() == pytest.approx(100, abs=0.1)


def test_only_a_stereo_phase_makes_a_file_version_3(tmp_path):
    model, path = default_phaser(stereo_phase_degrees=90), tmp_path / "model.json"
    save(model, path)
    assert load(path).settings()["stereo_phase_degrees"] == 90
    path.write_text(path.read_text().replace('"version": 3', '"version": 2'))
    with pytest.raises(allpole.AllpoleError, match="version is 2, but must be 3"):
        load(path)
    model.stereo_phase_degrees = None
    save(model, path)
    assert json.loads(path.read_text())["version"] == 1
    assert model.settings() == default_phaser().settings()


def test_the_papers_form_is_its_sixth_order_difference_equation():
    model, x, hop = paper_phaser(), noise(0.05), 80
    seconds = np.arange(x.size // hop + 1) * hop / RATE
    hidden = (np.exp(-0.36 * seconds) * np.cos(2 * np.pi * 7 * seconds + 1))[:, None]
    for layer in model.mlp:
        linear = hidden @ layer.weight.detach().numpy().T + layer.bias.detach().numpy()
        hidden = np.tanh(linear)
    controls = np.tanh(np.tan(np.pi / 4 + 0.1 - 0.1 * (1 + linear[:, 0]) / 2))
    biquad_a = np.append(1, allpole.design.stability_triangle(model.raw_biquad_a.detach().numpy()))

    padded, y = np.pad(x, (6, 0)), np.zeros(x.size + 6)
    for n, p in enumerate(np.interp(np.arange(x.size) / RATE, seconds, controls)):
        chain_b, chain_a = polynomial.polypow([p, -1], 4), polynomial.polypow([1, -p], 4)
        loop_a = chain_a - 0.5 * chain_b
        b = np.convolve(loop_a + chain_b, model.biquad_b.detach().numpy())
        a = np.convolve(loop_a, biquad_a)
        y[n + 6] = (b[::-1] @ padded[n : n + 7] - a[:0:-1] @ y[n : n + 6]) / a[0]
    np.testing.assert_allclose(run(model, x), y[6:], **CLOSE)


def test_the_papers_form_has_the_papers_number_of_parameters():
    assert sum(each.numel() for each in PaperPhaser(RATE).parameters()) == 182


def test_frequency_sampling_is_exact_only_while_the_sweep_stands_still():
    x = torch.from_numpy(noise(0.5))
    still, moving = paper_phaser(amplitude=0, hop_ms=40), paper_phaser(hop_ms=40)
    with torch.no_grad():
        assert esr(still.frequency_sampled(x), still(x)) < 1e-8
        assert 1e-3 < esr(moving.frequency_sampled(x), moving(x)) < 1


@pytest.mark.parametrize("sample_rate", [None, 11025])
def test_any_blocks_give_the_output_of_one_call(model, sample_rate):
    x = torch.from_numpy(noise(9).reshape(2, -1))
    cuts, state, blocks = [0, 0, 1, 2, 5, 5, 80, 161, 400, 1700, x.shape[-1]], None, []
    with torch.no_grad():
        for first, stop in itertools.pairwise(cuts):
            block, state = model(
                x[:, first:stop], state=state, return_state=True, sample_rate=sample_rate
            )
            blocks.append(block)
    np.testing.assert_allclose(
        torch.cat(blocks, -1), run(model, x, sample_rate=sample_rate), **CLOSE
    )


def test_gradients_pass_between_blocks(model):
    x = torch.from_numpy(noise(0.05))
    head, state = model(x[:133], return_state=True)
    cut = torch.cat([head, model(x[133:], state=state)])
    found, wanted = (
        torch.autograd.grad(y.square().sum(), list(model.parameters())) for y in (cut, model(x))
    )
    torch.testing.assert_close(found, wanted)


def test_every_parameter_has_the_gradient_of_finite_differences(model):
    x = torch.from_numpy(noise(0.05)).requires_grad_()
    names, values = zip(*model.named_parameters(), strict=True)

    def output(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x)

    # No sample falls on a corner of the sweep, where there is no derivative.
    if isinstance(model, Phaser):
        model.phase_cycles.data += 1e-4
    assert torch.autograd.gradcheck(output, (x, *values), fast_mode=True)
    assert all(each.any() for each in torch.autograd.grad(model(x).square().sum(), values))


@pytest.mark.parametrize("make", [default_phaser, paper_phaser])
@pytest.mark.parametrize("other_rate", [32000, 96000])
def test_another_sample_rate_gives_the_same_sound(make, other_rate):
    def chord(rate):
        seconds = np.arange(rate // 2) / rate
        return np.sin(np.pi * seconds) * sum(np.sin(2 * np.pi * hz * seconds) for hz in (200, 700))

    model = make(48000)
    common = [slice(None, None, rate // 16000) for rate in (48000, other_rate)]
    wanted = run(model, chord(48000))[common[0]]
    # The bilinear transform moves 700 Hz by 0.1% at 32 kHz, some 0.01 radians round the loop.
    assert esr(run(model, chord(other_rate), sample_rate=other_rate)[common[1]], wanted) < 1e-3
    assert esr(run(model, chord(other_rate))[common[1]], wanted) > 0.05


def test_a_batch_of_excerpts_finds_the_lfo_where_it_was(model):
    excerpt, positions = noise(0.05), [0, 1234, 20001]
    rows = run(model, np.tile(excerpt, (3, 1)), state=model.state_at(torch.tensor(positions)))
    for row, position in zip(rows, positions, strict=True):
        np.testing.assert_allclose(
            row, run(model, np.pad(excerpt, (position, 0)))[position:], **CLOSE
        )


def test_the_lfo_keeps_its_phase_for_a_day():
    model, x = default_phaser(), noise(0.05)
    later = run(model, x, state=model.state_at(86400 * RATE))
    np.testing.assert_allclose(later, run(model, x), atol=1e-7)


def test_float32_audio_is_filtered_in_float64():
    model, x = default_phaser(96000, sweep_hz=(20, 60), stages=8), noise(0.1, 96000)
    single = run(model, x.astype(np.float32))
    assert single.dtype == np.float32
    assert esr(single, run(model, x)) < np.finfo(np.float32).eps ** 2


@pytest.mark.parametrize("raw", [-50.0, 50.0])
def test_no_training_step_makes_a_model_that_blows_up_or_cannot_be_saved(raw, tmp_path):
    model = default_phaser()
    for each in (model.raw_feedback, model.loop_delay_samples, model.log2_sweep_hz):
        each.data.fill_(raw)
    assert np.abs(run(model, noise(1), sample_rate=2 * RATE)).max() < 1e3
    save(model, tmp_path / "model.json")


def test_silence_gives_silence_and_finite_gradients(model):
    y = model(torch.zeros(2, 100))
    y.sum().backward()
    assert not y.any()
    assert all(each.grad.isfinite().all() for each in model.parameters())


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (Phaser, "rate_hz", 0),
        (Phaser, "sweep_hz", (100, -1)),
        (Phaser, "sweep_hz", ()),
        (Phaser, "stages", 2.5),
        (Phaser, "feedback", 1),
        (Phaser, "loop_delay_samples", 2),
        (Phaser, "shelf_gain", (1,)),
        (Phaser, "wet_gain", float("nan")),
        (Phaser, "stereo_phase_degrees", float("inf")),
        (Phaser, "stereo_phase", 90),
        (PaperPhaser, "hop_ms", 0),
        (PaperPhaser, "feedback", -1),
    ],
)
def test_a_bad_argument_is_named(make, name, value):
    with pytest.raises(allpole.AllpoleError, match=name):
        make(RATE, **{name: value})


def test_a_bad_state_is_named(model):
    x = torch.zeros(2, 10)
    with pytest.raises(TypeError, match="state is Tensor"):
        model(x, state=torch.zeros(2, 6))
    with pytest.raises(ValueError, match="one for each row"):
        model(x, state=model.state_at(torch.arange(3)))
    with pytest.raises(TypeError, match="count samples"):
        model.state_at(0.5)


def test_a_saved_model_sounds_the_same(model, tmp_path):
    save(model, tmp_path / "model.json")
    loaded, x = load(tmp_path / "model.json"), noise(0.1)
    assert type(loaded) is type(model)
    np.testing.assert_allclose(run(loaded, x), run(model, x), **CLOSE)


DEFAULT_FILE = """{
  "format": "allpole-model", "version": 1, "model": "phaser", "sample_rate": 8000,
  "offset_samples": -1,
  "parameters": {
    "form": "default", "stages": 4, "rate_hz": 7, "phase_cycles": 0.2, "feedback": 0.7,
    "loop_highpass_hz": 120, "loop_delay_samples": 0.3,
    "dry_gain": 0.4, "loop_gain": 0.2, "wet_gain": -0.6,
    "highpass_hz": 25, "shelf_hz": [200, 1500], "shelf_gain": [0.7, 1.3],
    "sweep_hz": [150, 1200], "drift_step_s": 0.02, "drift_cycles": [0, 0.1, -0.05]
  }
}"""
PAPER_FILE = """{
  "format": "allpole-model", "version": 1, "model": "phaser", "sample_rate": 8000,
  "parameters": {
    "form": "paper", "hop_ms": 10, "rate_hz": 7, "phase_radians": 1, "sigma": 0.6, "amplitude": 1,
    "depth": 0.25, "bias": -0.2, "through_gain": 1, "feedback": 0.5,
    "biquad_b": [0.8, 0.2, -0.1], "raw_biquad_a": [-0.2, 0.1],
    "mlp": [
      {"weight": [[1], [0], [0], [0], [0], [0], [0], [0]], "bias": [0, 0, 0, 0, 0, 0, 0, 0.5]},
      {"weight": IDENTITY, "bias": [0, 0, 0, 0, 0, 0, 0, 0]},
      {"weight": IDENTITY, "bias": [0, 0, 0, 0, 0, 0, 0, 0]},
      {"weight": [[2, 0, 0, 0, 0, 0, 0, 1]], "bias": [-0.3]}
    ]
  }
}""".replace("IDENTITY", json.dumps(np.eye(8).tolist()))


@pytest.mark.parametrize(
    ("text", "samples"),
    [
        (DEFAULT_FILE, [0.6635410911, 0.4428429104, -0.085258789, -0.665575761]),
        (PAPER_FILE, [0.8869979116, 0.3071912119, -2.4730102109, -2.3947823417]),
    ],
    ids=["default", "paper"],
)
def test_a_version_1_file_keeps_its_sound(text, samples, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with torch.no_grad():
        y = load(tmp_path / "model.json").render(torch.arange(600.0).double().sin())
    np.testing.assert_allclose(y[[1, 100, 300, 500]], samples, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "old", "new", "named"),
    [
        (DEFAULT_FILE, '"feedback": 0.7', '"feedback": 1.5', "parameters.feedback"),
        (DEFAULT_FILE, '"drift_step_s": 0.02,', "", "parameters.drift_step_s"),
        (DEFAULT_FILE, '"default"', '"other"', "parameters.form"),
        (PAPER_FILE, "[-0.3]", "[]", r"parameters.mlp\[3\].bias"),
    ],
    ids=["range", "missing", "form", "layer"],
)
def test_a_bad_field_is_named(text, old, new, named, tmp_path):
    (tmp_path / "model.json").write_text(text.replace(old, new))
    with pytest.raises(allpole.AllpoleError, match=named):
        load(tmp_path / "model.json")


def test_the_papers_random_start_draws_the_lfo_from_torchs_generator():
    def draw(seed):
        torch.manual_seed(seed)
        settings = PaperPhaser.random(8000, hop_ms=40).settings()
        return settings["rate_hz"], settings["phase_radians"]

    draws = np.array([draw(seed) for seed in range(50)])
    assert draw(0) == tuple(draws[0])
    # The spread of 50 draws is itself uncertain by a tenth.
    np.testing.assert_allclose(draws.std(0), [0.1 / (2 * np.pi * 0.04), 1], rtol=0.3)
