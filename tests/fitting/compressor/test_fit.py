"""Fitting a compressor from Python."""

import signal as signals

import numpy as np
import pytest
import torch
from scipy import signal

import allpole
from allpole.fitting import _effect, fit_compressor, train_paper_compressor
from allpole.fitting.compressor import _excerpt, _problem
from allpole.fitting.compressor._parameters import to_model
from allpole.models import Compressor
from allpole.models._file import converted
from support.compressor_designs import TRIAL_DESIGNS
from support.compressor_takes import (
    FF_A,
    FF_B,
    FF_C,
    FURTHER,
    RATE,
    compress,
    delayed,
    esr,
    pair_of,
    plucks,
)

RECOVERED_ESR = 1e-6


def assert_recovered(fit, settings):
    found = fit.model.settings()
    for name, value in settings.items():
        assert found[name] == pytest.approx(value, rel=0.01, abs=0 if value else 0.01), name
    assert fit.holdout_esr < RECOVERED_ESR


@pytest.mark.parametrize("settings", [FF_A, FF_B, FF_C], ids="ABC")
def test_the_paper_targets_are_recovered_with_no_further_stage(settings):
    x = plucks(1.6, 44100)
    fit = fit_compressor(x, compress(x, settings, 44100), 44100)
    assert_recovered(fit, settings)
    assert fit.gain_holdout_esr > 0.01
    assert fit.model.slow_mix == 0
    assert fit.model.taps.tolist() == [1, 0, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("level_db", [-60, 40])
def test_the_start_follows_the_level(level_db):
    x = plucks() * 10 ** (level_db / 20)
    settings = FF_B | {"threshold_db": level_db - 20, "makeup_db": -level_db}
    assert_recovered(fit_compressor(x, compress(x, settings), RATE, form="paper"), settings)


@pytest.mark.slow
def test_the_default_form_matches_what_the_paper_form_cannot():
    x = plucks(3)
    y = compress(x, FF_A | FURTHER)
    default, paper = (fit_compressor(x, y, RATE, form=form) for form in ("default", "paper"))
    assert default.holdout_esr < 1e-5
    assert paper.holdout_esr > 1e-3
    assert default.model.slow_release_ms.item() == pytest.approx(600, rel=0.05)
    assert esr(default.model.render(torch.tensor(x)).detach(), y) < 1e-5


@pytest.mark.parametrize(("latency", "kept"), [(411, 0), (-700, 0), (3, 3), (-1, -1)])
def test_a_late_inverted_quiet_take(latency, kept):
    x, y = plucks(), -0.1 * compress(plucks())
    fit = fit_compressor(x, delayed(y, latency), RATE)
    assert_recovered(fit, FF_A | {"makeup_db": -20})
    assert (fit.latency_samples, fit.model.offset_samples) == (latency, kept)
    output = fit.model.render(torch.tensor(x)).detach()
    assert esr(output[:-1], delayed(y, kept)[: x.size - 1]) < RECOVERED_ESR


def test_half_a_sample_of_latency_goes_into_the_taps():
    x = plucks()
    y = signal.resample_poly(compress(x), 2, 1, window=("kaiser", 9))[1::2]
    fit = fit_compressor(x, y, RATE)
    assert esr(fit.model.render(torch.tensor(x)).detach(), y) < 1e-5


def test_an_offset_in_the_wet_take_does_not_hide_the_design():
    x = plucks(1.6, 44100)
    found = fit_compressor(x, compress(x, FF_C, 44100) + 0.05, 44100).model.settings()
    assert {name: found[name] for name in FF_C} == pytest.approx(FF_C, rel=0.01, abs=0.01)


def test_the_held_out_part_is_not_fitted():
    x, y = plucks(), compress(plucks())
    y[12000:] *= 2
    fit = fit_compressor(x, y, RATE)
    assert fit.fitted_esr < RECOVERED_ESR
    assert fit.holdout_esr == pytest.approx(0.25, rel=1e-3)
    everything = fit_compressor(x, y, RATE, holdout=0, form="paper")
    assert everything.holdout_esr is None
    assert everything.fitted_esr > 0.01


def test_a_long_take_is_searched_where_the_compressor_works(monkeypatch):
    monkeypatch.setattr(_excerpt, "_EXCERPT_SAMPLES", 8000)
    monkeypatch.setattr(_excerpt, "RUN_IN_SAMPLES", 4000)
    x = np.concatenate([0.01 * plucks(3, seed=1), plucks()])
    assert_recovered(fit_compressor(x, compress(x), RATE), FF_A)


@pytest.mark.parametrize(
    ("make", "doubt"),
    [
        (lambda x: (x, 0.5 * x), "bypassed"),
        (lambda x: (compress(x), x), "the dry recording comes first"),
        (lambda x: (x + 0.01, compress(x + 0.01, FF_A | {"threshold_db": -70})), "quiet passage"),
    ],
)
def test_a_doubtful_result_says_so(make, doubt):
    fit = fit_compressor(*make(plucks()), RATE, form="paper")
    assert any(doubt in note for note in fit.notes)
    assert fit.remarks == fit.notes


def test_takes_that_share_only_a_backing_track_are_refused():
    backing = 0.6 * plucks(seed=2)
    with pytest.raises(allpole.ArgumentError, match="no compressor turns"):
        fit_compressor(plucks() + backing, compress(plucks(seed=1) + backing), RATE)


@pytest.mark.slow
def test_progress_rises_to_one_and_the_result_repeats():
    x, shares = torch.tensor(plucks(1), requires_grad=True), []
    y = compress(plucks(1), FF_A | FURTHER)
    first = fit_compressor(x, y, RATE, progress=lambda share, stage: shares.append(share))
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1
    assert fit_compressor(x, y, RATE).model.settings() == first.model.settings()


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop_at", [0.11, 1])
def test_interrupting_twice_keeps_the_best_model_so_far(stop_at, monkeypatch):
    def interrupt(share, stage):
        if share >= stop_at:
            raise KeyboardInterrupt

    def interrupt_again(*arguments, render=_effect.render):
        signals.raise_signal(signals.SIGINT)
        return render(*arguments)

    monkeypatch.setattr(_effect, "render", interrupt_again)
    handler = signals.getsignal(signals.SIGINT)
    fit = fit_compressor(plucks(), compress(plucks()), RATE, progress=interrupt)
    assert fit.interrupted
    assert (fit.holdout_esr < RECOVERED_ESR) == (stop_at == 1)
    assert fit.holdout_esr < fit.gain_holdout_esr / 10
    assert signals.getsignal(signals.SIGINT) is handler


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper", "frequency-sampling"])
def test_the_paper_recipe_descends(method):
    x = plucks(1)
    fit = fit_compressor(x, compress(x, FF_B), RATE, method=method, epochs=60)
    assert fit.model.form == "paper"
    assert fit.fitted_esr < fit.gain_fitted_esr / 3
    assert (fit.model.attack_ms == fit.model.release_ms) == (method == "frequency-sampling")


@pytest.mark.parametrize("name", TRIAL_DESIGNS)
def test_the_least_squares_problem_is_the_module_with_its_exact_jacobian(name, monkeypatch):
    monkeypatch.setattr(_problem, "_BLOCK_SAMPLES", 1000)
    x, design = plucks(0.4), TRIAL_DESIGNS[name]
    pair = pair_of(x, -compress(x), holdout=0)
    problem = _problem.CompressorProblem(pair, (0, 0, x.size), design, design.values)
    point, size = problem.start, problem.start.size

    def output(point):
        return np.concatenate([y for y, _, _ in problem.blocks(point)])

    model = to_model(design, RATE, "default", inverted=True)
    y = converted(model, plain=False)(torch.tensor(x)).detach()
    np.testing.assert_allclose(output(point), signal.lfilter([1, -1], [1, -0.995], y), atol=1e-9)
    jacobian = np.hstack([rows for _, rows, _ in problem.blocks(point, linearise=True)])
    for row, step in zip(jacobian, 1e-5 * np.eye(size), strict=True):
        assert esr(row, (output(point + step) - output(point - step)) / 2e-5) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "optical"}, "form is 'optical'"),
        ({"method": "adam"}, "method is 'adam'"),
        ({"method": "paper", "form": "default"}, "paper's form only"),
        ({"epochs": 5}, "stops by itself"),
        ({"method": "paper", "epochs": 0}, "epochs is 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(allpole.ArgumentError, match=message):
        fit_compressor(plucks(), plucks(), RATE, **options)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["paper", "frequency-sampling"])
def test_the_public_recipe_starts_cold_and_keeps_its_best_step(form):
    x, model, seen = plucks(1), Compressor(RATE, form=form, dtype=torch.float64), []
    y = compress(x, FF_B)

    def loss():
        return abs(signal.lfilter([1, -1], [1, -0.995], model.render(x) - y)).mean()

    cold = loss()
    losses = train_paper_compressor(model, x, y, epochs=40, on_epoch=lambda *now: seen.append(now))
    assert (losses[0], min(losses)) == pytest.approx((cold, loss()), rel=1e-9)
    assert min(losses) < 0.7 * cold
    assert seen[-1] == (40, min(losses))
    with pytest.raises(allpole.ArgumentError, match="make them equal"):
        train_paper_compressor(model, x, y[1:])
