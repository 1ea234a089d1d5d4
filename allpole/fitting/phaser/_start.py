"""Finds, from the recordings alone, phasers that are close enough for Gauss-Newton to finish."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser._parameters import Family, Guess, by_cost, descend
from allpole.fitting.phaser._response import (
    Response,
    fold,
    likely_rates,
    measure,
    ratio,
    strongest_line,
)
from allpole.fitting.phaser._spectral import BENDS, OUTLINES, TRIANGLE, Spectra
from allpole.fitting.recordings._pair import Pair

# A window must be short beside the LFO's cycle, and long enough to resolve a low notch.
_WINDOWS_S = (0.006, 0.012, 0.024, 0.048, 0.096)
_RATE_WINDOW_S = 0.024
_WINDOWS_PER_CYCLE = 10

_STEADY_SECONDS = 20  # An analogue LFO keeps its phase for about this long.
_CLEAR_LIKENESS = 0.5
_FEW_CYCLES = (0.5, 0.7, 0.9, 1.1, 1.4)
_NO_FEEDBACK = 0.03

_BASS = (at.LOOP, at.LOOP_HIGHPASS, at.HIGHPASS, at.BASS_HZ, at.BASS_GAIN)

_DRIFT_STEP_S = 2.0
_FEWEST_DRIFT_STEPS, _MOST_DRIFT_STEPS = 3, 32


class Breadth(NamedTuple):
    """How much of the grid is searched, and how many of its entries are followed up."""

    outlines: tuple[np.ndarray, ...]
    delay_radians: np.ndarray
    trials: int
    finalists: int
    within_reach: float
    held: tuple[int, ...] = ()


USUAL = Breadth((TRIANGLE,), np.linspace(-2.4, 2.4, 9), 10, 3, 1.5)
# Long ringing and fast sweeps bias the spectra, most of all in the bass. So this relies more on
# the lining up, and leaves the bass and more of the choice to the waveform.
WIDE = Breadth(OUTLINES, np.linspace(-0.3, 0.3, 3), 20, 6, 10, _BASS)


class Starts:
    """Proposes phasers for `pair.wet / level`, each delayed by whole samples.

    Attributes
    ----------
    rates
        The LFO rates worth trying, in Hz.
    """

    def __init__(self, pair: Pair, level: float, family: Family) -> None:
        self._pair, self._level, self._family = pair, level, family
        whole, samples = slice(pair.start, pair.split), round(_STEADY_SECONDS * pair.sample_rate)
        while True:
            self._part = _loudest_part(pair.wet, whole, samples)
            self.rates, repeats = _candidate_rates(self._measure(self._part, _RATE_WINDOW_S))
            self._is_excerpt = self._part != whole
            if repeats or not self._is_excerpt:
                break
            samples *= 2
        self._duration = (self._part.stop - self._part.start) / pair.sample_rate

    def other_rates(self, best_hz: float) -> list[float]:
        """Return the best rate so far, and those that other windows suggest."""
        rates = [best_hz, self.rates[0]]
        for window_s in (_RATE_WINDOW_S / 2, _RATE_WINDOW_S * 2):
            rates += [hz for hz, _ in likely_rates(self._measure(self._part, window_s), 1)]
        return [
            hz
            for index, hz in enumerate(rates)
            if all(abs(hz - other) * self._duration > 0.1 for other in rates[:index])
        ]

    def find(
        self, rates: list[float], breadth: Breadth, show: Callable[[str], None]
    ) -> list[Guess]:
        """Narrow a grid of circuits and sweeps down to the likeliest with one of the rates."""
        # Rates are compared on one measurement, which must suit the fastest.
        longest_s = min(1 / max(rates), self._duration) / _WINDOWS_PER_CYCLE
        window_s = max((s for s in _WINDOWS_S if s <= longest_s), default=_WINDOWS_S[0])
        response = self._measure(self._part, window_s)
        sample_rate, family = self._pair.sample_rate, self._family
        grid = []
        for rate_hz in rates:
            show(f"trying sweeps at {rate_hz:.3g} Hz")
            coarse = Spectra(fold(response, rate_hz, phases=48, groups=1), sample_rate)
            for outline in filter(family.reaches, breadth.outlines):
                grid += coarse.best_sweeps(rate_hz, outline, family.stages, breadth.delay_radians)
        grid.sort(key=lambda entry: -entry[0])

        family = family.holding(*breadth.held)
        # A free delay stands in for the shelf that will later imitate it.
        free, trials = family.holding(at.AIR_HZ, at.AIR_GAIN), []
        for _, guess in grid[: breadth.trials]:
            show(f"trying {guess.stages} stages")
            outline = guess.vector[at.SWEEP] - guess.vector[at.SWEEP].mean()
            simple = free._replace(shapes=np.column_stack([outline, BENDS]))
            trials.append(_refine(response, sample_rate, guess, simple, 12))

        show("shaping the sweep")
        distinct = _distinct(trials, response.seconds[-1])[: breadth.finalists]
        finalists = sorted(
            (_refine(response, sample_rate, g, free, 20) for g in distinct), key=by_cost
        )
        return [
            self._extend(_round_delay(response, sample_rate, _tidy(guess), family))
            for guess in finalists
            if guess.cost <= breadth.within_reach * finalists[0].cost
        ]

    def still(self) -> Guess:
        """Return the likeliest phaser whose sweep stands still."""
        response = self._measure(self._part, min(_WINDOWS_S[-1], self._duration / 2))
        return Spectra(response, self._pair.sample_rate).best_still(self._family.stages)

    def _measure(self, part: slice, window_s: float) -> Response:
        pair = self._pair
        return measure(self._level * pair.dry[part], pair.wet[part], pair.sample_rate, window_s)

    def _extend(self, guess: Guess) -> Guess:
        """Carry a guess from the part that was searched to the whole take, and let it drift."""
        pair, (rate_hz, phase) = self._pair, guess.vector[[at.RATE, at.PHASE]]
        guess = guess.changed({at.PHASE: phase - rate_hz * self._part.start / pair.sample_rate})
        # Steps shorter than a cycle could not be told from the shape of the sweep.
        step_s = max(_DRIFT_STEP_S, 1 / rate_hz)
        duration = pair.split / pair.sample_rate
        steps = min(int(duration / step_s), _MOST_DRIFT_STEPS)
        if not self._family.drifts or steps < _FEWEST_DRIFT_STEPS:
            return guess
        drift = np.zeros(steps + 1)
        if self._is_excerpt:
            times, leads = self._whole_take.phase_leads(guess, step_s / 2)
            drift = np.interp(np.linspace(0, duration, steps + 1), times, leads)
        return guess.drifting(drift, duration)

    @cached_property
    def _whole_take(self) -> Spectra:
        response = self._measure(slice(self._pair.split), _RATE_WINDOW_S)
        return Spectra(response, self._pair.sample_rate)


def _loudest_part(wet: np.ndarray, whole: slice, samples: int) -> slice:
    """Return a stretch of that many samples, or the whole if that is not much longer."""
    if whole.stop - whole.start < 1.5 * samples:
        return whole
    firsts = range(whole.start, whole.stop - samples + 1, samples // 4)
    first = max(firsts, key=lambda first: np.abs(wet[first : first + samples]).sum())
    return slice(first, first + samples)


def _candidate_rates(response: Response) -> tuple[list[float], bool]:
    """Return the rates worth trying, and whether the response plainly repeats."""
    found = likely_rates(response, 3)
    best = max((likeness for _, likeness in found), default=0)
    rates = [rate_hz for rate_hz, likeness in found if likeness >= 0.6 * best]
    duration = response.seconds[-1]
    repeats = best >= _CLEAR_LIKENESS and rates[0] * duration >= 2
    # A rhythm in the playing can hide the LFO from one of the two measures, but seldom from both.
    line_hz = strongest_line(response)
    if all(abs(line_hz - rate_hz) * duration > 0.1 for rate_hz in rates):
        rates.append(line_hz)
    else:
        repeats = repeats or line_hz * duration >= 4
    if repeats:
        return rates, True
    return rates + [cycles / duration for cycles in _FEW_CYCLES], False


def _refine(
    response: Response, sample_rate: float, guess: Guess, family: Family, max_steps: int
) -> Guess:
    """Descend on folded cycles, but cost the result on all, so that rates can be compared."""
    folded = fold(response, guess.vector[at.RATE], phases=64, groups=2)
    guess = descend(Spectra(folded, sample_rate), guess, family, max_steps=max_steps)
    kept, whole = (np.sum(each.weight * np.abs(each.gain) ** 2) for each in (folded, response))
    return guess._replace(cost=max(1 - (1 - guess.cost) * ratio(kept, whole), 0))


def _distinct(trials: list[Guess], duration: float) -> list[Guess]:
    """Keep the best for each number of stages and rate, and sort them."""
    kept: list[Guess] = []
    for guess in sorted(trials, key=by_cost):
        if not any(
            guess.stages == other.stages
            and abs(guess.vector[at.RATE] - other.vector[at.RATE]) * duration < 0.05
            for other in kept
        ):
            kept.append(guess)
    return kept


def _tidy(guess: Guess) -> Guess:
    """Without feedback the loop's input is the dry signal: give the two one gain."""
    if abs(guess.vector[at.FEEDBACK]) > _NO_FEEDBACK:
        return guess
    return guess.changed({at.DRY: guess.vector[at.DRY] + guess.vector[at.LOOP], at.LOOP: 0})


def _round_delay(response: Response, sample_rate: float, guess: Guess, family: Family) -> Guess:
    """Split the delay into whole samples and a rest, for which a shelf becomes an all-pass."""
    spectra = Spectra(fold(response, guess.vector[at.RATE], phases=64, groups=2), sample_rate)
    delay = guess.vector[at.DELAY]
    starts = [guess.changed({at.DELAY: round(delay)})]
    for whole in (math.floor(delay - 0.1), math.floor(delay - 0.1) - 1):
        all_pass = {at.AIR_HZ: math.log2(sample_rate / math.pi / (delay - whole)), at.AIR_GAIN: -1}
        starts.append(guess.changed({at.DELAY: whole, **all_pass}))
    plain, *others = (descend(spectra, g, family.holding(at.DELAY), max_steps=10) for g in starts)
    best = min(others, key=by_cost)
    return best if best.cost < 0.98 * plain.cost else plain
