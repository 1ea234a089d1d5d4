"""`fit_phaser`, the paper's recipe and `allpole fit phaser`, on synthesised pedals."""

import json
import tracemalloc

import numpy as np
import pytest
import soundfile
import torch

import allpole
from allpole.cli import main
from allpole.fitting import fit_phaser, train_paper_phaser
from allpole.fitting.phaser import _parameters as parameters
from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser._response import measure
from allpole.fitting.phaser._spectral import BENDS, Spectra
from allpole.fitting.phaser._waveform import Waveform
from allpole.models import PaperPhaser, Phaser, load
from support.compressor_takes import pair_of
from support.phaser_pedals import RATE, esr, noise, pedal, ramp, run_loop, sine

# A sweep of 32 straight pieces misses a sine of 2.5 octaves by 0.002 octaves or so.
RECOVERED_ESR = 1e-4
DRY = noise(2)


@pytest.fixture(scope="module")
def wet():
    return pedal(DRY, feedback=0.4)


def has_note(fit, words):
    return any(words in note for note in fit.notes)


@pytest.mark.parametrize(
    ("rate", "seconds", "settings"),
    [
        (RATE, 2, {"rate_hz": 2.0, "stages": 4, "feedback": 0.7, "highpass_hz": 150}),
        (RATE, 6, {"rate_hz": 0.45, "stages": 2, "shape": sine}),
        (22050, 1, {"rate_hz": 9.0, "stages": 6, "feedback": -0.5, "shape": sine, "delay": 1.0}),
        (RATE, 2, {"rate_hz": 1.7, "stages": 4, "feedback": 0.5, "shape": ramp, "octaves": 3}),
    ],
    ids=["analogue", "slow", "digital", "ramp"],
)
def test_a_pedal_is_recovered(rate, seconds, settings):
    dry = noise(seconds, rate)
    fit = fit_phaser(dry, pedal(dry, rate=rate, **settings), rate)
    model = fit.model
    assert fit.holdout_esr < RECOVERED_ESR
    assert model.stages == settings["stages"]
    assert model.rate_hz.item() == pytest.approx(settings["rate_hz"], rel=1e-3)
    assert model.feedback.item() == pytest.approx(settings.get("feedback", 0), abs=0.01)
    assert model.sweep_hz.min().item() == pytest.approx(150, rel=0.05)
    assert model.drift_cycles is None
    assert not has_note(fit, "LFO")


@pytest.mark.slow
def test_the_fit_never_sees_the_held_out_part_nor_the_random_generator(wet):
    spoilt = wet.copy()
    spoilt[-RATE // 4 :] *= 0.5
    state = torch.random.get_rng_state()
    fits = [fit_phaser(DRY, each, RATE) for each in (wet, spoilt)]
    torch.testing.assert_close(*(fit.model.state_dict() for fit in fits), rtol=0, atol=0)
    assert fits[0].holdout_esr < RECOVERED_ESR < fits[1].holdout_esr
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.parametrize("latency", [-300, 700])
def test_the_lfo_keeps_the_dry_recordings_time_origin(wet, latency):
    moved = -0.1 * np.pad(wet, (max(latency, 0), 0))[max(-latency, 0) :]
    fit = fit_phaser(DRY, moved, RATE)
    with torch.no_grad():
        assert esr(fit.model.render(torch.from_numpy(DRY)), -0.1 * wet) < RECOVERED_ESR
    assert fit.latency_samples == latency


@pytest.mark.slow
def test_a_wandering_lfo_is_followed_and_goes_on_at_its_latest_rate():
    rate = 4000
    dry = noise(44, rate)
    seconds = np.arange(dry.size) / rate
    lead = 0.01 * np.logaddexp(0, seconds - 20)
    fit = fit_phaser(dry, pedal(dry, rate=rate, lead=lead, stages=2, octaves=2), rate)
    assert fit.model.rate_hz.item() == pytest.approx(2.01, abs=1e-3)
    assert max(fit.fitted_esr, fit.holdout_esr) < 1e-3
    assert has_note(fit, "drifts")


def test_an_lfo_that_only_jitters_goes_on_at_its_mean_rate():
    guess = parameters.Guess(at.plain_vector(), 4)
    jitter = np.array([0, 1, -1, 0, 1, 1, -1, 1, -1, -1, 0]) / 100
    assert guess.drifting(jitter, 20).build(RATE).rate_hz.item() == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
def test_a_phaser_that_stands_still_is_fitted_and_said_to():
    fit = fit_phaser(DRY[:RATE], pedal(DRY[:RATE], octaves=0), RATE)
    assert fit.holdout_esr < RECOVERED_ESR
    assert has_note(fit, "no sweep")


def test_less_than_a_cycle_is_warned_of():
    assert has_note(fit_phaser(DRY[:RATE], pedal(DRY[:RATE], rate_hz=0.7), RATE), "one LFO cycle")


@pytest.mark.slow
def test_noise_is_left_unexplained_and_does_not_move_the_rate(wet):
    fit = fit_phaser(DRY, wet + 0.3 * noise(2, seed=1), RATE)
    assert fit.model.rate_hz.item() == pytest.approx(2, rel=1e-2)
    assert has_note(fit, "unexplained")


@pytest.mark.parametrize("kind", ["waveform", "stereo", "spectra"])
def test_the_jacobians_match_finite_differences(kind, wet):
    guess = parameters.Guess(at.plain_vector(), 4).changed(
        {at.FEEDBACK: 0.6, at.LOOP_DELAY: 0.4, at.PHASE: 0.1234567}
    )
    random = np.random.default_rng(0)
    guess.vector[at.LOOP : at.TONE.stop] += random.uniform(0.1, 0.3, 9)
    guess.vector[at.SWEEP] += BENDS[:, 2]
    problem = Spectra(measure(DRY, wet, RATE, 0.024), RATE)
    if kind == "waveform":
        problem = Waveform(pair_of(DRY, wet), 1.0)
        guess = guess.drifting(np.array([0, 0.01, -0.02, 0]), 1.5)
    if kind == "stereo":
        pair = pair_of(DRY[:4000], np.stack([wet[:4000], pedal(DRY[:4000])]), every_channel=True)
        problem, guess = Waveform(pair, 1.0, channels=[0, 1]), guess.in_stereo(100.123, 0)
    blocks, jacobians = zip(*problem.linearise(guess, BENDS), strict=True)

    def residuals(move):
        scalars, bends, drift = np.split(move, np.cumsum([at.SWEEP.start, BENDS.shape[1]]))
        moved = guess._replace(vector=guess.vector + np.r_[scalars, BENDS @ bends, drift])
        return np.concatenate(list(problem.residuals(moved)))

    jacobian, step = np.hstack(jacobians), 1e-7
    np.testing.assert_allclose(np.hstack(blocks), residuals(np.zeros(len(jacobian))), atol=1e-10)
    for row, move in zip(jacobian, step * np.eye(len(jacobian)), strict=True):
        difference = (residuals(move) - residuals(-move)) / (2 * step)
        assert np.linalg.norm(row - difference) <= 1e-4 * np.linalg.norm(difference)


def test_a_steps_memory_does_not_grow_with_the_take(monkeypatch):
    monkeypatch.setattr("allpole.fitting.phaser._waveform._EXCERPTS", 2)
    guess, peaks = parameters.Guess(at.plain_vector(), 4), []
    for seconds in (10, 100):
        dry = noise(seconds)
        waveform = Waveform(pair_of(dry, dry), 1.0)
        tracemalloc.start()
        samples = sum(block.size for block, _ in waveform.linearise(guess, BENDS))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert samples <= 2 * 2**15
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "stage", "kind"),
    [
        ({}, "ESR", Phaser),
        ({"form": "paper"}, "ESR", PaperPhaser),
        ({"method": "paper"}, "epoch 2", PaperPhaser),
    ],
)
def test_interrupting_keeps_the_best_model_so_far(wet, options, stage, kind):
    shares = []

    def interrupt(share, text):
        shares.append(share)
        if stage in text:
            raise KeyboardInterrupt

    fit = fit_phaser(DRY, wet, RATE, progress=interrupt, **options)
    assert fit.interrupted
    assert type(fit.model) is kind
    assert fit.holdout_esr < 0.1 * fit.gain_holdout_esr
    assert [0, *shares, 1] == sorted([0, *shares, 1])


@pytest.mark.slow
def test_the_papers_form_is_fitted_from_the_data():
    break_hz = 150 * 2 ** (2.5 * sine(2 * np.arange(DRY.size) / RATE + 0.3))
    fit = fit_phaser(DRY, DRY + run_loop(DRY, break_hz, RATE, feedback=0.4)[1], RATE, form="paper")
    assert fit.model.rate_hz.item() == pytest.approx(2, rel=1e-3)
    assert fit.model.feedback.item() == pytest.approx(0.4, abs=0.01)
    # One direct form only approximates a moving chain.
    assert fit.holdout_esr < 0.01


@pytest.mark.parametrize("frequency_sampling", [False, True])
def test_the_papers_recipe_descends_and_keeps_its_best_step(frequency_sampling):
    torch.manual_seed(0)
    model, dry = PaperPhaser(RATE, bias=-0.1), torch.from_numpy(DRY[:2000])
    run = model.frequency_sampled if frequency_sampling else model
    target = 1.02 * run(dry).detach()
    history = train_paper_phaser(
        model, dry, target, epochs=40, frequency_sampling=frequency_sampling
    )
    assert len(history) == 40
    assert history[0] == pytest.approx((0.02 / 1.02) ** 2)
    assert esr(run(dry).detach(), target) == pytest.approx(min(history))
    assert min(history) < history[0] / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_phaser(DRY, 0 * DRY, RATE), "wet is silent"),
        (lambda: fit_phaser(DRY, DRY * np.nan, RATE), "NaN"),
        (lambda: fit_phaser(DRY, noise(2, seed=1), RATE), "do not line up"),
        (lambda: fit_phaser(DRY, DRY, RATE, form="default", method="paper"), "paper's form only"),
        (lambda: train_paper_phaser(Phaser(RATE), DRY, DRY), "must be a PaperPhaser"),
        (lambda: train_paper_phaser(PaperPhaser(RATE), DRY, DRY[1:]), "shape"),
        (lambda: train_paper_phaser(PaperPhaser(RATE), DRY, 0 * DRY), "silent"),
        (lambda: train_paper_phaser(PaperPhaser(RATE), DRY, DRY, epochs=0), "epochs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(allpole.AllpoleError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--method frequency-sampling --epochs 2"])
def test_the_command_reports_what_apply_then_does(options, wet, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("dry.wav", DRY, RATE, "FLOAT")
    soundfile.write("wet.flac", np.pad(wet, (2, 0))[:-2], RATE, "PCM_24")
    assert main(f"fit phaser dry.wav wet.flac -o pedal.json --json {options}".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["parameters"]["rate_hz"] == load("pedal.json").rate_hz.item()
    assert report["parameters"]["sweep_range_hz"] == pytest.approx([150, 150 * 2**2.5], rel=0.05)

    assert main(["apply", "pedal.json", "dry.wav", "out.wav", "--block", "777"]) == 0
    held_out = (soundfile.read(name)[0][3 * DRY.size // 4 :] for name in ("out.wav", "wet.flac"))
    assert 100 * esr(*held_out) == pytest.approx(report["esr_percent"]["holdout"], 0.01, abs=1e-7)
