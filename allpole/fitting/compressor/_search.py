"""Finds a compressor's settings by Gauss-Newton, from starting points that the data suggests."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

import allpole
from allpole import design
from allpole._errors import ArgumentError
from allpole.fitting._effect import Monitor
from allpole.fitting._gauss_newton import Iterate, cost_of, minimise
from allpole.fitting.compressor._parameters import (
    ATTACK,
    MAKEUP_DB,
    PAPER_SIZE,
    RELEASE,
    RMS,
    SLOPE,
    THRESHOLD_DB,
    TONE_SIZE,
    bounds,
    decibels,
    to_model,
    with_tone_stage,
)
from allpole.fitting.compressor._problem import CompressorProblem
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._plain import PlainCompressor

_EXCERPT_SAMPLES = 2**19
_RUN_IN_SAMPLES = 2**17
_WARM_UP_S = 0.1  # A recording may begin with the device already compressing.
_POLISH_SAMPLE_STEPS = 2**26

# Thresholds are placed so that these shares of the signal's energy lie below them.
_ENERGY_SHARES = (0.02, 0.3, 0.7, 0.97)
_RMS_TIMES_S = (1e-4, 2e-3, 3e-2)
_ATTACK_RELEASE_S = ((5e-4, 0.03), (5e-4, 0.3), (0.015, 0.03), (0.015, 0.3))
_FIRST_SLOPE = 0.7
_SCOUTING_STEPS = 5
_FINALISTS = 2
_SHORT_TIME_S = 1e-3
_DIFFERENT_TIME_FACTOR = 3.0

_LEAD_SAMPLES = 3
_TAP_PENALTY = 3e-3  # Of the error that the tone stage has to work on.
_LAST_TAP_PENALTY = 2e-2  # Of the error that remains.
_FIRST_MIX = 0.3
_SLOW_TIME_FACTORS = ((3.0, 5.0), (10.0, 1.0))
_WORTH_KEEPING = 0.97  # A further stage must cut the error by 3%.
_WORTH_A_LEAD = 0.9  # A lead makes the module lag behind the recording.
_BELOW_THRESHOLD_DB = 0.5
_EXACT_ESR = 1e-12
_NEGLIGIBLE_ESR = 3e-7  # 65 dB down: a further stage would only fit rounding or a resampler.
_UNRELATED_ESR = 0.5


def search_compressor(pair: Pair, monitor: Monitor, *, form: str = "default") -> PlainCompressor:
    """Fit the paper's six settings, then add each further stage if it earns its place.

    The choices are made on an excerpt; the last steps use all that is to be fitted.
    """
    search = _Search(pair, monitor, form)
    finalists = search.fit_paper_form()
    if form == "default" and search.esr > _NEGLIGIBLE_ESR:
        search.add_tone_stage()
    if search.esr > _UNRELATED_ESR:
        # Two passages of one song can share enough, such as a drum loop, to line up.
        raise ArgumentError(
            f"no compressor turns the dry recording into the wet one (the best ESR is "
            f"{search.esr:.0%}); check that they are the same take and the effect is a compressor"
        )
    if form == "default" and search.esr > _NEGLIGIBLE_ESR:
        search.add_slow_smoother(finalists)
    search.polish()
    search.anchor_threshold()
    return search.build()


class _Search:
    """The best point so far, and the stages that improve on it."""

    def __init__(self, pair: Pair, monitor: Monitor, form: str) -> None:
        self._pair, self._monitor, self._form = pair, monitor, form
        self._rate, self.problem = pair.sample_rate, CompressorProblem(pair, _excerpt(pair))
        plain_gain = np.array([0, 0, *np.log([0.001, 0.01, 0.1]), decibels(pair.gain)])
        plain_gain = np.clip(plain_gain, *bounds(pair.sample_rate, PAPER_SIZE))
        self._energy = sum(float(t @ t) for *_, t in self.problem.blocks(plain_gain)) or math.inf
        self._exact_cost = _EXACT_ESR * self._energy
        self._accept(self.problem, Iterate(plain_gain, cost_of(self.problem, plain_gain), 0))

    @property
    def esr(self) -> float:
        """The best point's error on the excerpt. Read it before `polish`, which leaves that."""
        return self.best.cost / self._energy

    def fit_paper_form(self) -> list[np.ndarray]:
        """Take a few steps from each promising start; follow the best two kinds to the bottom.

        A slow detector can stand in for slow smoothing, and the reverse. Which kind is the
        better may only show once the other stages are there, so both are returned.
        """
        self._monitor.show(0.02, "trying thresholds")
        starts = _promising_starts(self.problem)
        if starts and (cost := cost_of(self.problem, starts[0])) < _WORTH_KEEPING * self.best.cost:
            self._accept(self.problem, Iterate(starts[0], cost, 0))  # In case of an early Ctrl-C.
        scouts = []
        for index, start in enumerate(starts):
            share = 0.08 + 0.2 * index / len(starts)
            scouts.append(self._descend(self.problem, start, _SCOUTING_STEPS, share, "scouting"))
        finalists: list[np.ndarray] = []
        for scout in sorted(scouts, key=lambda point: point.cost):
            if len(finalists) < _FINALISTS and all(_differ(scout.parameters, f) for f in finalists):
                share = 0.3 + 0.05 * len(finalists)
                end = self._descend(self.problem, scout.parameters, 40, share, "attack and release")
                finalists.append(end.parameters)
        return finalists

    def add_tone_stage(self) -> None:
        """Try a causal tone stage, then one whose taps may look ahead."""
        paper, penalty = self.best.parameters, _TAP_PENALTY * self.best.cost
        for lead, margin, share in ((0, _WORTH_KEEPING, 0.4), (_LEAD_SAMPLES, _WORTH_A_LEAD, 0.5)):
            problem = CompressorProblem(
                self._pair, self.problem.span, lead=lead, tap_penalty=penalty
            )
            start = with_tone_stage(paper, self._rate, lead)
            self._descend(problem, start, 6, share, "tone stage", margin * self.best.cost)

    def add_slow_smoother(self, finalists: list[np.ndarray]) -> None:
        """To each finalist, add a smoother with a longer release, or one with a longer attack."""
        to_beat, stage = _WORTH_KEEPING * self.best.cost, "slow smoother"
        tone = with_tone_stage(self.best.parameters, self._rate)[PAPER_SIZE:]
        scouts: list[Iterate] = []
        for paper, factors in itertools.product(finalists, np.log(_SLOW_TIME_FACTORS)):
            start = np.concatenate([paper, tone, paper[[ATTACK, RELEASE]] + factors, [_FIRST_MIX]])
            start[[ATTACK, RELEASE]] -= _FIRST_MIX * factors
            share = 0.6 + 0.05 * len(scouts)
            scouts.append(
                self._descend(self.problem, start, _SCOUTING_STEPS, share, stage, to_beat)
            )
        if scouts:
            start = min(scouts, key=lambda point: point.cost).parameters
            self._descend(self.problem, start, 20, 0.8, stage, to_beat)

    def polish(self) -> None:
        """Converge on everything that is to be fitted."""
        old = self.problem
        span = _span(self._pair, 0, self._pair.split)
        # The closer the match, the less the taps need holding.
        penalty = min(old.tap_penalty, _LAST_TAP_PENALTY * self.best.cost)
        problem = CompressorProblem(self._pair, span, lead=old.lead, tap_penalty=penalty)
        start = self.best.parameters
        self._accept(problem, Iterate(start, cost_of(problem, start), 0))
        steps = min(_POLISH_SAMPLE_STEPS // self._pair.split, 30)
        self._descend(problem, start, steps, 0.92, "polishing")

    def anchor_threshold(self) -> None:
        """Tell the threshold from the make-up gain where the level never falls below it.

        One then trades for the other, except in the warm-up, if the device started from rest.
        """
        pair, (_, first, stop), start = self._pair, self.problem.span, self.best.parameters
        if start[SLOPE] == 0:
            return
        levels = _detect(pair.dry[:stop] ** 2, math.exp(start[RMS]), pair.sample_rate)
        if decibels(levels[first:].min()) / 2 < start[THRESHOLD_DB] - _BELOW_THRESHOLD_DB:
            return
        span = 0, pair.start, min(first + _RUN_IN_SAMPLES, stop)
        opening = CompressorProblem(pair, span, lead=self.problem.lead)
        lower, upper = bounds(pair.sample_rate, start.size)
        fixed = np.delete(np.arange(start.size), [THRESHOLD_DB, MAKEUP_DB])
        lower[fixed] = upper[fixed] = start[fixed]
        end = minimise(opening, start, lower=lower, upper=upper, max_steps=20).parameters
        cost = cost_of(self.problem, end)
        if pair.start == 0 and cost <= self.best.cost / _WORTH_KEEPING + self._exact_cost:
            self._accept(self.problem, Iterate(end, cost, 0))
        self._monitor.remarks.append(
            "The level stays above the threshold, so the threshold and the make-up gain are "
            "uncertain. Include a quiet passage to pin them down."
        )

    def _descend(
        self,
        problem: CompressorProblem,
        start: np.ndarray,
        max_steps: int,
        share: float,
        stage: str,
        to_beat: float = math.inf,
    ) -> Iterate:
        """Minimise, and accept each point that is the best so far and costs under `to_beat`."""
        if self.best.cost <= self._exact_cost:
            return self.best

        def on_step(point: Iterate) -> None:
            if point.cost < min(to_beat, self.best.cost):
                self._accept(problem, point)
            self._monitor.show(share + 0.05 * point.steps / max_steps, stage)

        lower, upper = bounds(self._rate, start.size)
        if start.size > PAPER_SIZE and problem.tap_penalty == 0:
            # The tone stage was tried and left out.
            lower[PAPER_SIZE:TONE_SIZE] = upper[PAPER_SIZE:TONE_SIZE] = start[PAPER_SIZE:TONE_SIZE]
        self._monitor.show(share, stage)
        return minimise(
            problem,
            start,
            lower=lower,
            upper=upper,
            max_steps=max_steps,
            tolerance=5e-4,
            good_enough=self._exact_cost / 100,
            on_step=on_step,
        )

    def _accept(self, problem: CompressorProblem, point: Iterate) -> None:
        self.problem, self.best = problem, point
        shape: dict[str, Any] = {"inverted": problem.sign < 0, "lead": problem.lead}
        self.build = partial(to_model, point.parameters, self._rate, self._form, **shape)
        self._monitor.keep(self.build)


def _span(pair: Pair, first: int, stop: int) -> tuple[int, int, int]:
    """Return where the model starts to run, where it starts to count, and where it stops."""
    warm_up = round(min(_WARM_UP_S * pair.sample_rate, (pair.split - pair.start) / 10))
    return max(first - _RUN_IN_SAMPLES, 0), max(first, pair.start + warm_up), stop


def _excerpt(pair: Pair) -> tuple[int, int, int]:
    """Choose the stretch that a plain gain of its own explains least."""
    if pair.split - pair.start <= _EXCERPT_SAMPLES + _RUN_IN_SAMPLES:
        return _span(pair, pair.start, pair.split)

    def unexplained(first: int) -> float:
        x, y = (signal[first : first + _EXCERPT_SAMPLES] for signal in (pair.dry, pair.wet))
        return float(y @ y - (x @ y) ** 2 / (x @ x)) if x.any() else -math.inf

    last = pair.split - _EXCERPT_SAMPLES
    first = max([*range(pair.start, last, _EXCERPT_SAMPLES // 2), last], key=unexplained)
    return _span(pair, first, first + _EXCERPT_SAMPLES)


def _promising_starts(problem: CompressorProblem) -> list[np.ndarray]:
    """Score a grid; return the best point at each threshold and at each detector time.

    Every threshold lies within the signal's levels. Above them the model is a plain gain, and
    no other parameter has a gradient.
    """
    _, first, stop = problem.span
    power, rate = problem.pair.dry[first:stop] ** 2, problem.pair.sample_rate
    if not power.any():
        return []
    best: dict[tuple[str, float], tuple[float, tuple[float, ...]]] = {}
    for rms_s in _RMS_TIMES_S:
        levels = _detect(power, rms_s, rate)
        thresholds = np.quantile(levels, _ENERGY_SHARES, weights=power, method="inverted_cdf")
        grid = itertools.product(zip(_ENERGY_SHARES, thresholds, strict=True), _ATTACK_RELEASE_S)
        for (share, threshold), times_s in grid:
            point = [10 * math.log10(threshold), _FIRST_SLOPE, *np.log([rms_s, *times_s]), 0]
            cost, point[MAKEUP_DB] = _best_makeup(problem, point)
            for key in (("threshold", share), ("detector", rms_s)):
                best[key] = min(best.get(key, (math.inf, ())), (cost, tuple(point)))
    return [np.clip(point, *bounds(rate, PAPER_SIZE)) for _, point in sorted(set(best.values()))]


def _detect(power: np.ndarray, rms_s: float, sample_rate: float) -> np.ndarray:
    c = design.time_to_coefficient([rms_s], sample_rate=sample_rate)
    return allpole.iir(power, c, c - 1)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two points have clearly different times. Very short ones all sound alike."""
    times = np.maximum([one[RMS:MAKEUP_DB], other[RMS:MAKEUP_DB]], math.log(_SHORT_TIME_S))
    return bool(np.ptp(times, axis=0).max() > math.log(_DIFFERENT_TIME_FACTOR))


def _best_makeup(problem: CompressorProblem, point: list[float]) -> tuple[float, float]:
    """Return the cost at the best make-up gain, and that gain in dB."""
    blocks = problem.blocks(np.clip(point, *bounds(problem.pair.sample_rate, PAPER_SIZE)))
    own, shared, wanted = np.sum([(y @ y, y @ t, t @ t) for y, _, t in blocks], axis=0)
    return wanted - shared**2 / own, decibels(shared / own)
