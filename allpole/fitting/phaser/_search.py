"""The phaser's Gauss-Newton fit: starts from the spectra, finished on the waveform."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import optimize

from allpole.fitting._effect import Monitor
from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser._parameters import Family, Guess, by_cost, descend, error_of
from allpole.fitting.phaser._start import USUAL, WIDE, Starts
from allpole.fitting.phaser._vector import SWEEP_POINTS
from allpole.fitting.phaser._waveform import Waveform
from allpole.fitting.recordings._pair import Pair
from allpole.models._plain import PlainEffect

DEFAULT_FAMILY = Family((2, 4, 6, 8, 10, 12), np.eye(SWEEP_POINTS))

_AUDITION_STEPS, _DRAFT_STEPS, _FINAL_STEPS = 2, 15, 10
_TOLERANCE = 0.05
_HOPELESS = 3.0
_CONVINCING_ESR, _POOR_ESR = 0.01, 0.05
_MUST_GAIN, _INAUDIBLE_ESR = 1.1, 1e-6
_NOTABLE_DRIFT_CYCLES = 0.005
_STEREO_STEP_DEGREES = 6.0

Build: TypeAlias = Callable[[Guess, float, float], PlainEffect]


def search_phaser(
    pair: Pair,
    monitor: Monitor,
    *,
    family: Family = DEFAULT_FAMILY,
    build: Build = Guess.build,
    share: float = 1.0,
) -> PlainEffect:
    """Return the best phaser of the family, made by `build(guess, sample_rate, level)`.

    Progress runs from 0 to `share`.
    """
    fitted = slice(pair.start, pair.split)
    level = float(pair.wet[fitted].std() / pair.dry[fitted].std())
    draft, channels = Waveform(pair, level, draft=True), [pair.lead]
    tracker = _Tracker(monitor, share, lambda guess: build(guess, pair.sample_rate, level))
    improve = partial(
        descend, family=family.holding(at.DELAY), tolerance=_TOLERANCE, on_step=tracker.step
    )

    def audition(guesses: list[Guess]) -> Guess:
        guesses = [guess._replace(cost=error_of(draft, guess)) for guess in guesses]
        leader = min(guesses, key=by_cost)
        tracker.step(leader)
        guesses = [guess for guess in guesses if guess.cost <= _HOPELESS * leader.cost]
        if len(guesses) > 1:
            guesses = [improve(draft, guess, max_steps=_AUDITION_STEPS) for guess in guesses]
        return improve(draft, min(guesses, key=by_cost), max_steps=_DRAFT_STEPS)

    tracker.begin(0.4, "searching for the LFO rate")
    starts = Starts(pair, level, family)
    best = audition(starts.find(starts.rates, USUAL, tracker.show))
    if best.cost > _CONVINCING_ESR:
        tracker.begin(0.6, "searching more widely")
        guesses = starts.find(starts.other_rates(best.vector[at.RATE]), WIDE, tracker.show)
        best = min(best, audition(guesses), key=by_cost)
        # Given a sweep, this start could fit a few drum hits at any rate.
        level_only = family._replace(shapes=np.ones((SWEEP_POINTS, 1)))
        unswept = level_only.holding(at.RATE, at.PHASE, at.DELAY)
        still = improve(draft, starts.still(), family=unswept, max_steps=_DRAFT_STEPS)
        if still.cost < best.cost:
            best, improve = still, partial(improve, family=unswept)

    if len(pair.wet_channels) > 1 and family is DEFAULT_FAMILY:
        tracker.begin(0.7, "finding the other channel's phase")
        both = [pair.lead, _partner(pair)]
        joint, alone = Waveform(pair, level, draft=True, channels=both), best.cost
        best = _with_stereo_phase(best, Waveform(pair, level, draft=True, channels=both[1:]), pair)
        tracker.least = np.inf
        shared = improve(joint, best, max_steps=_DRAFT_STEPS)
        # A channel that holds some other effect would only spoil the clone of the first.
        if shared.cost <= max(_HOPELESS * alone, _CONVINCING_ESR):
            best, draft, channels = shared, joint, both

    tracker.begin(1, "refining")
    waveform = Waveform(pair, level, channels=channels)
    tracker.least = np.inf  # Errors on the draft and on the whole do not compare.
    best = improve(waveform, best, max_steps=_FINAL_STEPS)
    if "stereo" in best.parts:
        best = _in_step_if_as_good(best, Waveform(pair, level, channels=both), pair)
    best = _simplest(best, draft, waveform, pair)
    _note_doubts(best, pair, monitor)
    if best.cost > _POOR_ESR and family is DEFAULT_FAMILY:
        monitor.remarks.append("Much of the wet recording is unexplained.")
    return build(best, pair.sample_rate, level)


class _Tracker:
    """Shows the progress of a search whose length is unknown, and keeps its best guess."""

    def __init__(
        self, monitor: Monitor, share: float, build: Callable[[Guess], PlainEffect]
    ) -> None:
        self._monitor, self._share, self._build = monitor, share, build
        self._done = self._goal = 0.0
        self.least = np.inf

    def begin(self, goal: float, stage: str) -> None:
        """Start a part of the search, during which the progress approaches `goal`."""
        self._goal = goal
        self.show(stage, 0)

    def show(self, stage: str, advance: float = 0.04) -> None:
        """Say what is happening, and move that share of the way to the goal."""
        self._done += advance * (self._goal - self._done)
        self._monitor.show(self._share * self._done, stage)

    def step(self, guess: Guess) -> None:
        """Take note of a guess with a cost."""
        if guess.cost < self.least:
            self.least = guess.cost
            self._monitor.keep(partial(self._build, guess))
        self.show(f"LFO at {guess.vector[at.RATE]:.4g} Hz, ESR {100 * self.least:.3g}%", 0.3)


def _partner(pair: Pair) -> int:
    """Return the loudest channel on the other side from the leading one."""
    others = range(1 - pair.lead % 2, len(pair.wet_channels), 2)
    return max(others, key=lambda row: pair.wet_channels[row, pair.start : pair.split].std())


def _with_stereo_phase(guess: Guess, partner: Waveform, pair: Pair) -> Guess:
    """Give a phaser that fits the leading channel the stereo phase that best fits its partner."""

    def error(degrees: float) -> float:
        return error_of(partner, guess.in_stereo(degrees, pair.lead))

    rough = min(np.arange(0, 360, _STEREO_STEP_DEGREES), key=error)
    bounds = rough - _STEREO_STEP_DEGREES, rough + _STEREO_STEP_DEGREES
    degrees = optimize.minimize_scalar(error, bounds=bounds, options={"xatol": 0.05}).x
    return guess.in_stereo(degrees, pair.lead)


def _in_step_if_as_good(guess: Guess, both: Waveform, pair: Pair) -> Guess:
    """Take away the stereo phase, if the guess does nearly as well on both channels without."""
    in_step = guess.on(pair.lead)._replace(cost=guess.cost)
    enough = _MUST_GAIN * error_of(both, guess) + _INAUDIBLE_ESR
    return in_step if error_of(both, in_step) <= enough else guess


def _simplest(guess: Guess, draft: Waveform, waveform: Waveform, pair: Pair) -> Guess:
    """Take away the sweep, or else its drift, if the guess does nearly as well without."""
    enough = _MUST_GAIN * guess.cost + _INAUDIBLE_ESR
    still = guess.on(0).drifting(np.zeros(2), 1)
    still.vector[at.SWEEP] = np.median(guess.vector[at.SWEEP])
    plainer = [still] if error_of(draft, still) <= _HOPELESS * enough else []
    if guess.vector[at.DRIFT].size:
        plainer.append(_steady(guess, pair))
    for other in plainer:
        if (cost := error_of(waveform, other)) <= enough:
            return other._replace(cost=cost)
    return guess


def _steady(guess: Guess, pair: Pair) -> Guess:
    """Take away the drift, so that all of the take vouches for the LFO's phase."""
    places = np.linspace(0, 1, guess.drift.size)
    # In a silence, the drift is anyone's guess.
    edges = (pair.split * (places[1:] + places[:-1]) / 2).astype(int)
    loudness = np.array([part.std() for part in np.split(pair.wet[: pair.split], edges)])
    line = np.polynomial.Polynomial.fit(places, guess.drift, 1, w=loudness + 1e-3 * loudness.max())
    return guess.drifting(line(np.arange(2)), pair.split / pair.sample_rate)


def _note_doubts(guess: Guess, pair: Pair, monitor: Monitor) -> None:
    cycles = guess.vector[at.RATE] * (pair.split - pair.start) / pair.sample_rate
    if not np.ptp(guess.vector[at.SWEEP]):
        monitor.doubts.append(
            "Found no sweep, so the LFO's rate means nothing; record for longer if there is one."
        )
    elif cycles < 1:
        monitor.doubts.append(
            "The fitted part holds less than one LFO cycle, so the rate and the rest of the sweep "
            "are guesses; record two cycles or more."
        )
    drift = np.abs(guess.drift).max()
    if drift > _NOTABLE_DRIFT_CYCLES:
        monitor.remarks.append(
            f"The LFO drifts by up to {drift:.2g} cycles. The model follows it through the fitted "
            "part and runs steadily after that, so further drift counts as error."
        )
