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
    descend,
    error_of,
)
from allpole.fitting._phaser_start import find_starts
from allpole.fitting._phaser_waveform import Waveform
from allpole.models._model import Effect

DEFAULT_FAMILY = Family((2, 4, 6, 8, 10, 12), np.eye(SWEEP_POINTS))

_SHARE_OF_STARTS = 0.2
_AUDITION_STEPS, _MAX_STEPS = 2, 20
_HOPELESS = 3.0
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
    waveform, least = Waveform(pair, level), np.inf

    def keep(guess: Guess) -> None:
        nonlocal least
        if guess.cost < least:
            least = guess.cost
            monitor.keep(partial(build, guess, pair.sample_rate, level))

    def show_step(guess: Guess, steps: int) -> None:
        keep(guess)
        done = share * (1 - (1 - _SHARE_OF_STARTS) * 0.75**steps)
        monitor.show(done, f"LFO at {guess.vector[RATE]:.4g} Hz, ESR {100 * least:.3g}%")

    def show_start(done: float, stage: str) -> None:
        monitor.show(share * _SHARE_OF_STARTS * done, stage)

    starts = []
    for guess in find_starts(pair, level, family, show_start):
        starts.append(guess._replace(cost=error_of(waveform, guess)))
        keep(starts[-1])
    starts = [guess for guess in starts if guess.cost <= _HOPELESS * least]
    improve = partial(descend, waveform, family=family.holding(DELAY))
    if len(starts) > 1:
        starts = [
            improve(
                guess, max_steps=_AUDITION_STEPS, on_step=lambda better, _: show_step(better, 0)
            )
            for guess in starts
        ]
    best = improve(
        min(starts, key=lambda guess: guess.cost), max_steps=_MAX_STEPS, on_step=show_step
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
