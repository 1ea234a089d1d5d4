import numpy as np
import pytest
import torch

from allpole import AllpoleError
from allpole.models import AcidSynth, Patch
from allpole.models.synth._filter import mixed_biquad, unmix_biquad
from allpole.models.synth._source import phase_angles
from support.synth_lines import cookbook_lowpass, plain_note

RATE, LENGTH, ROWS = 48000, 640, 21
SWEEP = torch.stack([torch.linspace(4000, 700, ROWS), torch.linspace(6, 2, ROWS)], -1).double()
KNOBS = {"shape": 0.7, "decay": 0.4, "gain": 0.8, "drive": 2.5, "level": 0.9, "phase_cycles": 0.3}
CONFIGURATIONS = [
    ("biquad", None),
    ("biquad", 128),
    ("lowpass", None),
    ("lowpass", 128),
    ("lstm", None),
]


def raw_values(synth, *batch, scale=1.0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    note_size, row_size = synth.raw_sizes
    shapes = (*batch, note_size), (*batch, ROWS, row_size)
    return [
        (scale * torch.randn(shape, generator=generator, dtype=dtype)).requires_grad_()
        for shape in shapes
    ]


@pytest.mark.parametrize("filter", ["lowpass", "biquad"])
def test_the_synth_follows_the_papers_equations(filter):
    rows = cookbook_lowpass(*SWEEP.numpy().T, RATE)
    controls = SWEEP if filter == "lowpass" else torch.tensor(rows)
    audio = AcidSynth(RATE, filter=filter)(Patch(220.0, 0.01001, controls, **KNOBS), LENGTH)
    expected = plain_note(rows, 32, RATE, LENGTH, 220.0, 0.01001, *KNOBS.values())
    np.testing.assert_allclose(audio, expected, atol=1e-11)


def test_coefficients_reach_the_kernel_at_control_rate(monkeypatch):
    calls = []
    monkeypatch.setattr("allpole.iir", lambda x, b, a, hop, **_: (x, calls.append((b, a, hop))))
    AcidSynth(RATE)(Patch(55.0, 0.1, SWEEP), LENGTH)
    assert [(b.shape, a.shape, hop) for b, a, hop in calls] == [((ROWS, 3), (ROWS, 2), 32)]


def test_a_float32_oscillator_does_not_drift_in_a_minute():
    length = 60 * RATE
    frequency_hz, zero = torch.tensor([440.0, 0.0]).double()
    cycles = phase_angles(frequency_hz / RATE, zero, length, torch.float32).double() / (2 * np.pi)
    exact = torch.arange(length) * 440 % RATE / float(RATE)
    assert ((cycles - exact + 0.5) % 1 - 0.5).abs().max() < 1e-6

    # 440 Hz repeats every 1,200 samples, and an edge moves by 0.01 for each 1e-4 cycles of drift.
    through = torch.tensor([[1.0, 0, 0, 0, 0]])
    patch = Patch(torch.tensor(440.0), 1e9, through, shape=0.0, gain=1.0)
    audio = AcidSynth(RATE, filter="biquad")(patch, length)
    assert audio.dtype == torch.float32
    assert (audio[-1200:] - audio[:1200]).abs().max() < 1e-4


@pytest.mark.parametrize(("filter", "window"), CONFIGURATIONS)
def test_a_batch_equals_its_notes_and_every_parameter_has_a_gradient(filter, window):
    synth = AcidSynth(RATE, filter=filter, window=window).double()
    raw = raw_values(synth, 2, 2, scale=0.3, dtype=torch.float64)
    pitches = torch.tensor([110.0, 190.0])
    audio = synth(synth.constrain(*raw, pitches, 0.012), LENGTH)
    alone = synth(synth.constrain(raw[0][1, 0], raw[1][1, 0], 110.0, 0.012), LENGTH)
    assert audio.shape == (2, 2, LENGTH)
    torch.testing.assert_close(audio[1, 0], alone, rtol=0, atol=1e-12)
    per_note, per_row, *weights = torch.autograd.grad(audio.sum(), [*raw, *synth.parameters()])
    assert per_note.all()
    assert per_row[..., 1:-3, :].all()
    assert all(weight.any() for weight in weights)


def test_gradients_match_finite_differences():
    def play(frequency_hz, duration_s, controls, *knobs):
        return AcidSynth(RATE)(Patch(frequency_hz, duration_s, controls, *knobs), 64)

    values = [900.0, 0.002, SWEEP[:3].tolist(), *KNOBS.values()]
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(play, inputs, eps=1e-7, atol=1e-6)


def test_frequency_sampling_nears_the_exact_filter_as_its_window_grows():
    patch = Patch(110.0, 0.05, torch.tensor([[600.0, 6.0]]).double())
    exact = AcidSynth(RATE)(patch, 2400)
    short, long = ((AcidSynth(RATE, window=n)(patch, 2400) - exact).norm() for n in (128, 2048))
    assert long < 1e-4 * exact.norm() < short


def test_the_lstm_has_64_units_and_hears_its_controls():
    synth = AcidSynth(RATE, filter="lstm")
    assert sum(p.numel() for p in synth.parameters()) == 4 * 64 * (3 + 64 + 2) + 65
    changed = SWEEP.float().index_fill(0, torch.tensor([10]), 150.0)
    first, second = (synth(Patch(55.0, 0.1, rows), LENGTH) for rows in (SWEEP.float(), changed))
    assert (first != second).nonzero().min() == 9 * 32 + 1


def test_extreme_raw_values_reach_the_ends_of_the_papers_ranges():
    ends = torch.tensor([-1e4, 1e4])[:, None]
    patch = AcidSynth(RATE).constrain(ends.expand(2, 5), ends[..., None], 55.0, 0.1)
    found = [patch.shape, patch.decay, patch.gain, patch.drive, *patch.controls[:, 0].T]
    ranges = [(0, 1), (0.1, 6), (0.01, 1), (0.01, 4), (100, 8000), (0.7071, 8)]
    np.testing.assert_allclose(torch.stack(found), ranges, rtol=1e-6)
    assert (
        AcidSynth(8000).constrain(ends.expand(2, 5), ends[..., None], 55, 1).controls.max() < 4000
    )


def test_the_free_biquad_is_stable_for_any_raw_values():
    synth = AcidSynth(RATE, filter="biquad")
    rows = synth.constrain(*raw_values(synth, 8, scale=1e4), 55.0, 0.1).controls.detach()
    assert rows.isfinite().all()
    assert max(np.abs(np.roots([1, *a])).max() for a in rows[..., 3:].reshape(-1, 2).tolist()) < 1


def test_a_biquad_is_a_mix_of_three_cookbook_filters():
    lowpass = torch.tensor(cookbook_lowpass(*SWEEP.numpy().T, RATE))
    mix = torch.tensor([0.5, -2.0, 0.01]).double().expand(ROWS, 3)
    torch.testing.assert_close(mixed_biquad(lowpass[:, 3:], torch.eye(3).double()[0]), lowpass)
    found = unmix_biquad(mixed_biquad(lowpass[:, 3:], mix), RATE)
    torch.testing.assert_close(found, torch.cat([SWEEP, mix], -1))


@pytest.mark.parametrize("duration_s", [0.0, 320 / RATE])
def test_gradients_are_finite_where_the_envelope_ends(duration_s):
    synth = AcidSynth(RATE)
    raw = raw_values(synth, dtype=torch.float64)
    audio = synth(synth.constrain(*raw, 55.0, duration_s), LENGTH)
    assert audio.any() == (duration_s > 0)
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(audio.sum(), raw))


@pytest.mark.parametrize(("filter", "window"), CONFIGURATIONS)
def test_no_samples_and_no_notes(filter, window):
    synth = AcidSynth(RATE, filter=filter, window=window).double()
    per_note, per_row = raw_values(synth, 2, dtype=torch.float64)
    assert synth(synth.constrain(per_note, per_row[:, :1], 55.0, 0.1), 0).shape == (2, 0)
    assert synth(synth.constrain(per_note[:0], per_row[:0], 55.0, 0.1), LENGTH).shape == (0, LENGTH)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: AcidSynth(filter="ladder"), "lowpass, biquad, lstm"),
        (lambda: AcidSynth(filter="lstm", window=256), "leave out window"),
        (lambda: AcidSynth(hop=0), "hop is 0"),
        (lambda: AcidSynth(-1), "sample_rate"),
        (lambda: AcidSynth()(Patch(55, 1, SWEEP), 6000), "1, 188 or 189 rows"),
        (lambda: AcidSynth(filter="biquad")(Patch(55, 1, SWEEP), LENGTH), "b0, b1"),
        (lambda: AcidSynth()(Patch(55, 1, [[500, 1]]), LENGTH), "floating-point tensor"),
        (lambda: AcidSynth()(Patch(0.0, 1, SWEEP), LENGTH), "above 1 Hz"),
        (lambda: AcidSynth()(Patch(torch.ones(2), torch.ones(3), SWEEP), LENGTH), "broadcast"),
        (lambda: AcidSynth()(SWEEP, LENGTH), "must be a Patch"),
        (lambda: AcidSynth().constrain(torch.ones(4), SWEEP, 55, 1), r"\(\.\.\., 5\)"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(AllpoleError, match=words):
        call()
