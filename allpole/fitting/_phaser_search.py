"""The phaser's Gauss-Newton fit: starts from the spectra, finished on the waveform."""

from collections.abc import Callable
from functools import partial

import numpy as np

from allpole.fitting._effect import Monitor
from allpole.fitting._pair import Pair
from allpole.fitting._phaser_parameters import (
    DELAY,
    RATE,
    SWEEP,
    SWEEP_POINTS,
    Family,
    Guess,
    by_cost,
    descend,
    error_of,
)
from allpole.fitting._phaser_start import USUAL, WIDE, Breadth, Starts
from allpole.fitting._phaser_waveform import Waveform
from allpole.models._model import Effect

DEFAULT_FAMILY = Family((2, 4, 6, 8, 10, 12), np.eye(SWEEP_POINTS))

_AUDITION_STEPS, _DRAFT_STEPS, _FINAL_STEPS = 2, 15, 10
_HOPELESS = 3.0
_TOLERANCE = 0.05
_CONVINCING_ESR = 0.01
_DRIFT_MUST_GAIN, _INAUDIBLE = 1.1, 1e-6
_STILL_OCTAVES = 0.05
_NOTABLE_DRIFT_CYCLES = 0.005


def search_phaser(
    pair: Pair,
    monitor: Monitor,
    *,
    family: Family = DEFAULT_FAMILY,
    build: Callable[[Guess, float, float], Effect] = Guess.build,
    share: float = 1.0,
) -> Effect:
    """Return the best phaser of the family, made by `build(guess, sample_rate, level)`.

    Progress runs from 0 to `share`.
    """
    fitted = slice(pair.start, pair.split)
    level = float(pair.wet[fitted].std() / pair.dry[fitted].std())
    draft, waveform = Waveform(pair, level, draft=True), Waveform(pair, level)
    held, least = family.holding(DELAY), np.inf

    def show(span: tuple[float, float], done: float, stage: str) -> None:
        monitor.show(share * (span[0] + done * (span[1] - span[0])), stage)

    def keep(guess: Guess) -> None:
        nonlocal least
        if guess.cost < least:
            least = guess.cost
            monitor.keep(partial(build, guess, pair.sample_rate, level))

    def show_step(span: tuple[float, float], guess: Guess, steps: int) -> None:
        keep(guess)
        show(span, 1 - 0.7**steps, f"LFO at {guess.vector[RATE]:.4g} Hz, ESR {100 * least:.3g}%")

    def audition(rates: list[float], breadth: Breadth, marks: tuple[float, float, float]) -> Guess:
        guesses = starts.find(rates, breadth, partial(show, marks[:2]))
        guesses = [guess._replace(cost=error_of(draft, guess)) for guess in guesses]
        keep(min(guesses, key=by_cost))
        guesses = [g for g in guesses if g.cost <= _HOPELESS * min(guesses, key=by_cost).cost]
        improve = partial(descend, draft, family=held, tolerance=_TOLERANCE)
        if len(guesses) > 1:
            waiting = partial(show_step, (marks[1], marks[1]))
            guesses = [improve(g, max_steps=_AUDITION_STEPS, on_step=waiting) for g in guesses]
        on_step = partial(show_step, marks[1:])
        return improve(min(guesses, key=by_cost), max_steps=_DRAFT_STEPS, on_step=on_step)

    monitor.show(0, "searching for the LFO rate")
    starts = Starts(pair, level, family)
    best = audition(starts.rates, USUAL, (0, 0.15, 0.3))
    if best.cost > _CONVINCING_ESR:
        other = audition(starts.other_rates(best.vector[RATE]), WIDE, (0.3, 0.4, 0.5))
        best = min(best, other, key=by_cost)

    least = np.inf  # Errors on the draft and on the whole do not compare.
    on_step = partial(show_step, (0.5, 1))
    best = descend(
        waveform, best, held, max_steps=_FINAL_STEPS, tolerance=_TOLERANCE, on_step=on_step
    )
    best = _without_needless_drift(waveform, best, pair)
    _note_doubts(best, pair, monitor)
    return build(best, pair.sample_rate, level)


def _without_needless_drift(waveform: Waveform, guess: Guess, pair: Pair) -> Guess:
    """Prefer a steady LFO if it does nearly as well: all of the take then vouches for its phase."""
    if not guess.drift.any():
        return guess.drifting(np.zeros(2), 1)
    line = np.polynomial.Polynomial.fit(np.linspace(0, 1, guess.drift.size), guess.drift, 1)
    steady = guess.drifting(line(np.arange(2)), pair.split / pair.sample_rate)
    suffices = error_of(waveform, steady) <= _DRIFT_MUST_GAIN * guess.cost + _INAUDIBLE
    return steady if suffices else guess


def _note_doubts(guess: Guess, pair: Pair, monitor: Monitor) -> None:
    cycles = guess.vector[RATE] * (pair.split - pair.start) / pair.sample_rate
    if np.ptp(guess.vector[SWEEP]) < _STILL_OCTAVES:
        monitor.note("Found no sweep, so the LFO's rate means nothing.")
    elif cycles < 1:
        monitor.note(
            "The fitted part holds less than one LFO cycle, so the rate and the rest of the sweep "
            "are guesses; record two cycles or more."
        )
    drift = np.abs(guess.drift).max()
    if drift > _NOTABLE_DRIFT_CYCLES:
        monitor.note(
            f"The LFO drifts by up to {drift:.2g} cycles. The model follows it through the fitted "
            "part and runs steadily after that, so further drift counts as error."
        )
