"""Finds a compressor's design and settings by Gauss-Newton. Each part must earn its place."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from allpole._errors import ArgumentError
from allpole.fitting._effect import Monitor
from allpole.fitting._gauss_newton import Iterate, cost_of, minimise
from allpole.fitting.compressor._examine import QUIET_DOUBT, shows_quiet_gain
from allpole.fitting.compressor._parameters import (
    LONGEST_LOOKAHEAD_S,
    PARTS,
    Design,
    bounds,
    decibels,
    flat_tone,
    to_model,
)
from allpole.fitting.compressor._problem import CompressorProblem, Span
from allpole.fitting.compressor._starts import (
    RUN_IN_SAMPLES,
    by_cost,
    choose_excerpt,
    promising_starts,
    span_of,
    with_best_makeup,
)
from allpole.fitting.recordings._pair import Pair
from allpole.models.compressor._plain import PlainCompressor

CHOICES = {"detector": ("paper", "peak", "rms"), "link": ("none", "average", "maximum")}

_POLISH_SAMPLE_STEPS = 2**26
_SCOUTING_STEPS, _STEPS = 5, 25
_LEVEL_SCOUTS = 2
_FINALISTS = {"paper": 2, "peak": 1, "rms": 1}
_HOPELESS = 4.0  # Times the best error.
_SHORT_TIME_S = 1e-3
_DIFFERENT_TIME_FACTOR = 3.0

_FIRST_CURVE = {"knee_db": 8.0, "mix": 0.9}
_FIRST_AVERAGE_S = 1e-3
_LOOKAHEADS_S = np.geomspace(LONGEST_LOOKAHEAD_S / 128, LONGEST_LOOKAHEAD_S, 15)
_LEAD_SAMPLES = 3
_TAP_PENALTY = 3e-3  # Of the error that the tone stage has to work on.
_LAST_TAP_PENALTY = 2e-2  # Of the error that remains.
_FIRST_SLOW_MIX = 0.3
_SLOW_TIME_FACTORS = ((3.0, 5.0), (10.0, 1.0))
_WORTH_KEEPING = 0.97  # A further part must cut the error by 3%.
_WORTH_A_LAG = 0.9  # A lead or a look-ahead makes the model lag behind the recording.
_WORTH = {"mix": 0.7, "lookahead": _WORTH_A_LAG}  # A mix can pass for a ratio, and so mislead.
_UNNOTICED = 0.998
_EXACT_ESR = 1e-12
_NEGLIGIBLE_ESR = 3e-7  # 65 dB down: a further part would only fit rounding or a resampler.
_UNRELATED_ESR = 0.5
_OPENING_FROM_REST = 4.0  # Times the error elsewhere.
_HIGHEST_RAISE_DB, _RAISE_STEP_DB = 128.0, 0.125


def search_compressor(pair: Pair, monitor: Monitor, *, form: str = "default") -> PlainCompressor:
    """Find the detector, add the parts that help, and take away those that no longer do.

    The choices are made on an excerpt; the last steps use all that is to be fitted.
    """
    search = _Search(pair, monitor, form)
    search.find_detector()
    stages = (
        (0.45, "trying links", search.try_links),
        (0.5, "trying look-ahead", search.add_lookahead),
        (0.55, "tone stage", search.add_tone_stage),
        (0.62, "knee and mix", search.add_curve),
        (0.7, "slow smoother", search.add_slow_smoother),
    )
    for share, name, stage in stages if form == "default" else ():
        if search.esr > _NEGLIGIBLE_ESR:
            search.begin(share, name)
            stage()
    search.check_related()
    search.begin(0.85, "simplifying")
    search.simplify()
    search.begin(0.92, "polishing")
    search.polish()
    if not shows_quiet_gain(search.build(), pair):
        search.settle_threshold()
    return search.build()


class _Search:
    """The best design so far, and the stages that improve on it."""

    def __init__(self, pair: Pair, monitor: Monitor, form: str) -> None:
        self._pair, self._monitor, self._form = pair, monitor, form
        self._rate, self._span = pair.sample_rate, choose_excerpt(pair)
        self._share, self._stage = 0.0, ""
        times = {"average": math.log(0.001), "attack": math.log(0.01), "release": math.log(0.1)}
        plain_gain = Design(
            {"threshold_db": 0, "slope": 0, "makeup_db": decibels(pair.gain)} | times
        )
        self._energy = self._energy_of(self._span, plain_gain)
        self._accept(self._scored(plain_gain))
        self._finalists: list[Design] = []

    @property
    def esr(self) -> float:
        return self.best.cost / self._energy

    def begin(self, share: float, stage: str) -> None:
        self._share, self._stage = share, stage
        self._monitor.show(share, stage)

    def find_detector(self) -> None:
        """Take a few steps from each promising start, and follow the best kinds to the bottom.

        A slow detector can stand in for slow smoothing, and the reverse. Which kind is the
        better may only show once the other parts are there, so several are kept.
        """
        self.begin(0.02, "trying thresholds")
        detectors = CHOICES["detector"] if self._form == "default" else ("paper",)
        link, starts = self._likeliest_link(), []
        for detector in detectors:
            found = promising_starts(self._pair, self._span, detector, link)
            starts += found if detector == "paper" else found[:_LEVEL_SCOUTS]
        if starts and (first := min(starts, key=by_cost)).cost < _WORTH_KEEPING * self.best.cost:
            self._accept(self._scored(first))  # In case of an early Ctrl-C.
        scouts = []
        for index, start in enumerate(starts):
            self.begin(0.08 + 0.2 * index / len(starts), "scouting")
            scouts.append(self._descend(start, _SCOUTING_STEPS))
        for scout in sorted(scouts, key=by_cost):
            kin = [end for end in self._finalists if end.detector == scout.detector]
            if len(kin) < _FINALISTS[scout.detector] and all(_differ(scout, end) for end in kin):
                self.begin(0.28 + 0.03 * len(self._finalists), "attack and release")
                self._finalists.append(self._descend(scout, _STEPS))
        # A soft knee or a mix can make the right detector look wrong.
        for index, end in enumerate(self._finalists):
            if end.detector != "paper" and self.esr > _NEGLIGIBLE_ESR:
                softer = self._descend(end.changed(**_FIRST_CURVE), _STEPS, _WORTH_KEEPING)
                self._finalists[index] = min(end, softer, key=by_cost)

    def try_links(self) -> None:
        best = self.best
        for link in self._links():
            if link != best.link:
                self._try(best._replace(link=link))

    def add_lookahead(self) -> None:
        """Without its look-ahead, the right design gets too quick an attack, and may lose."""
        for rival in self._rivals():
            tries = (rival.changed(lookahead_samples=s * self._rate) for s in _LOOKAHEADS_S)
            start = min(map(self._scored, tries), key=by_cost)
            if start.cost < _WORTH_KEEPING * rival.cost:
                self._try(start, _WORTH_A_LAG)
        found = self.best
        for detector in ("peak", "rms") if found.has("lookahead") else ():
            if detector != found.detector and self.esr > _NEGLIGIBLE_ESR:
                self._descend(found.without("average")._replace(detector=detector), _STEPS)

    def add_tone_stage(self) -> None:
        """Try a causal tone stage, then one whose taps may look ahead."""
        plain = self.best._replace(tap_penalty=_TAP_PENALTY * self.best.cost)
        for lead, margin in ((0, _WORTH_KEEPING), (_LEAD_SAMPLES, _WORTH_A_LAG)):
            self._descend(
                plain.changed(**flat_tone(self._rate, lead))._replace(lead=lead), 6, margin
            )
        self.check_related()

    def add_curve(self) -> None:
        if not self.best.has("knee"):
            self._try(self.best.changed(**_FIRST_CURVE))
        if not self.best.has("average") and self.esr > _NEGLIGIBLE_ESR:
            self._try(self.best.changed(average=math.log(_FIRST_AVERAGE_S)))

    def add_slow_smoother(self) -> None:
        """To each rival, add a smoother with a longer release, or one with a longer attack."""
        scouts, to_beat = [], _WORTH_KEEPING * _merit(self.best)
        for rival, factors in itertools.product(self._rivals(), np.log(_SLOW_TIME_FACTORS)):
            times = np.array([rival.values["attack"], rival.values["release"]])
            values = [*times - _FIRST_SLOW_MIX * factors, *times + factors, _FIRST_SLOW_MIX]
            start = rival.changed(
                **dict(zip(("attack", "release", *PARTS["slow"]), values, strict=True))
            )
            scouts.append(self._descend(start, _SCOUTING_STEPS, 0, holding=PARTS["tone"]))
        for is_papers in (True, False):
            if kin := [scout for scout in scouts if (scout.detector == "paper") == is_papers]:
                margin = min(to_beat / _merit(self.best), 1)
                self._descend(min(kin, key=by_cost), _STEPS, margin, holding=PARTS["tone"])

    def check_related(self) -> None:
        """Two passages of one song can share enough, such as a drum loop, to line up."""
        if self.esr > _UNRELATED_ESR:
            raise ArgumentError(
                f"no compressor turns the dry recording into the wet one (the best ESR is "
                f"{self.esr:.0%}); check that they are the same take and the effect is a compressor"
            )

    def simplify(self) -> None:
        """Take away each part that the others can stand in for."""
        for part in ("slow", "tone", "lookahead", "mix", "knee", "average"):
            if self.best.has(part) and (part, self.best.detector) != ("average", "paper"):
                enough = self.best.cost / _WORTH.get(part, _WORTH_KEEPING)
                enough += _NEGLIGIBLE_ESR / 100 * self._energy
                start = self.best.without(part)
                if part == "tone":
                    start = with_best_makeup(self._pair, self._span, start._replace(lead=0))
                end = self._descend(start, _SCOUTING_STEPS, 0, holding=PARTS["tone"])
                if end.cost <= enough:
                    self._accept(end)

    def polish(self) -> None:
        """Converge on everything that is to be fitted."""
        self._span = span_of(self._pair, 0, self._pair.split)
        # The closer the match, the less the taps need holding.
        penalty = min(self.best.tap_penalty, _LAST_TAP_PENALTY * self.best.cost)
        start = self.best._replace(tap_penalty=penalty)
        if start.has("lookahead"):
            start = start.changed(lookahead_samples=round(start.values["lookahead_samples"]))
        self._energy = self._energy_of(self._span, start)
        self._accept(self._scored(start))
        steps = min(_POLISH_SAMPLE_STEPS // self._pair.dry_channels[:, : self._pair.split].size, 30)
        self._descend(start, steps, holding=PARTS["lookahead"])

    def settle_threshold(self) -> None:
        """Where the level never falls below the threshold, that trades for the make-up gain.

        The opening tells them apart if the device started from rest. Otherwise the plainest curve
        stops compressing just below the quietest level that was heard.
        """
        self._monitor.doubts.append(QUIET_DOUBT)
        found, rise_db, step_db = self.best, 0.0, _HIGHEST_RAISE_DB
        enough = found.cost / _UNNOTICED + _NEGLIGIBLE_ESR / 100 * self._energy
        while (step_db := step_db / 2) >= _RAISE_STEP_DB:
            if (raised := self._scored(_raised(found, rise_db + step_db))).cost <= enough:
                rise_db += step_db
                self._accept(raised)
        if self._pair.start == 0 and self._span[1] > 0:
            opening = 0, 0, min(self._span[1] + RUN_IN_SAMPLES, self._span[2])
            held = [
                name for name in found.values if name not in ("threshold_db", "makeup_db", "mix")
            ]
            rested = self._descend(found, _STEPS, 0, holding=held, span=opening)
            warm_up = 0, 0, self._span[1]
            most_cost = _OPENING_FROM_REST * enough / self._energy * self._energy_of(warm_up, found)
            if (
                self._scored(rested, warm_up).cost <= most_cost
                and (rested := self._scored(rested)).cost <= enough
            ):
                self._accept(rested)

    def _links(self) -> Sequence[str]:
        is_choice = self._form == "default" and len(self._pair.dry_channels) > 1
        return CHOICES["link"] if is_choice else ("none",)

    def _likeliest_link(self) -> str:
        def least_cost(link: str) -> float:
            starts = promising_starts(self._pair, self._span, "peak", link)
            return self._descend(starts[0], _SCOUTING_STEPS, 0).cost if starts else math.inf

        return min(self._links(), key=least_cost) if len(self._links()) > 1 else "none"

    def _rivals(self) -> list[Design]:
        """Return the best design, and the other finalists that may yet catch up with it."""
        leader = min(self._finalists, key=by_cost, default=self.best)
        close = (f for f in self._finalists if f is not leader and f.cost < _HOPELESS * leader.cost)
        others = (f.with_tone_of(self.best)._replace(link=self.best.link) for f in close)
        return [self.best, *map(self._scored, others)]

    def _try(self, start: Design, margin: float = _WORTH_KEEPING) -> None:
        """Scout from a start, and go on if it has come to lead."""
        to_beat = margin * _merit(self.best)
        scout = self._descend(start, _SCOUTING_STEPS, margin, holding=PARTS["tone"])
        if _merit(scout) < to_beat:
            self._descend(scout, _STEPS, holding=PARTS["tone"])

    def _descend(
        self,
        start: Design,
        max_steps: int,
        margin: float = 1.0,
        *,
        holding: Sequence[str] = (),
        span: Span | None = None,
    ) -> Design:
        """Minimise, and accept each point that costs less than `margin` times today's best."""
        to_beat, exact = margin * _merit(self.best), _EXACT_ESR * self._energy
        if margin and self.best.cost <= exact:
            return self.best
        free = [name for name in start.values if name not in holding]
        problem = CompressorProblem(self._pair, span or self._span, start, free)

        def design_at(point: Iterate) -> Design:
            moved = start.changed(**dict(zip(free, point.parameters.tolist(), strict=True)))
            return moved._replace(cost=point.cost)

        def on_step(point: Iterate) -> None:
            if _merit(design_at(point)) < min(to_beat, _merit(self.best)):
                self._accept(design_at(point))
            self._monitor.show(self._share + 0.05 * point.steps / max(max_steps, 1), self._stage)

        lower, upper = bounds(free, self._rate)
        stops: dict[str, Any] = {
            "max_steps": max_steps,
            "tolerance": 1e-3,
            "good_enough": exact / 100,
        }
        end = minimise(problem, problem.start, lower=lower, upper=upper, on_step=on_step, **stops)
        on_step(end)
        return design_at(end)

    def _scored(self, design: Design, span: Span | None = None) -> Design:
        problem = CompressorProblem(self._pair, span or self._span, design)
        return design._replace(cost=cost_of(problem, problem.start))

    def _energy_of(self, span: Span, design: Design) -> float:
        blocks = CompressorProblem(self._pair, span, design).blocks(np.zeros(0))
        return sum(float(target @ target) for *_, target in blocks) or math.inf

    def _accept(self, design: Design) -> None:
        self.best = design
        self.build = partial(to_model, design, self._rate, self._form, inverted=self._pair.gain < 0)
        self._monitor.keep(self.build)


def _merit(design: Design) -> float:
    """Return the cost, which for another detector than the default must be clearly lower."""
    return design.cost if design.detector == "paper" else design.cost / _WORTH_KEEPING


def _raised(design: Design, rise_db: float) -> Design:
    """Raise the threshold, and keep the gain at all levels above it."""
    p = design.values
    mix = p.get("mix", 1)
    wet = mix * 10 ** (-p["slope"] * rise_db / 20)
    makeup_db = p["makeup_db"] + decibels(wet + 1 - mix)
    raised = design.changed(threshold_db=p["threshold_db"] + rise_db, makeup_db=makeup_db)
    return raised.changed(mix=wet / (wet + 1 - mix)) if design.has("mix") else raised


def _differ(one: Design, other: Design) -> bool:
    """Tell whether two designs have clearly different times. Very short ones all sound alike."""
    names = "average", "attack", "release"
    times = [[max(d.values[name], math.log(_SHORT_TIME_S)) for name in names] for d in (one, other)]
    return bool(np.ptp(times, axis=0).max() > math.log(_DIFFERENT_TIME_FACTOR))
