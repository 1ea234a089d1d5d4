"""A guess at a phaser, the family that it may move in, and its descent."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import linalg

from allpole._core.operands import Namespace
from allpole.fitting._gauss_newton import minimise
from allpole.fitting.phaser import _vector as at
from allpole.fitting.phaser._vector import SWEEP_POINTS
from allpole.models.phaser._plain import PlainPhaser
from allpole.models.phaser._settings import SETTINGS, Settings

_SMOOTHING = 0.02
_RIDGE = 1e-4
_STEADINESS = 30.0
_GOOD_ENOUGH = 1e-9

Linearised: TypeAlias = tuple[np.ndarray, np.ndarray]
"""A block of residuals, and its Jacobian."""


class Guess(NamedTuple):
    """A phaser, and its relative error on the problem that it last descended.

    It has the settings of the `parts` that their searches name.
    """

    vector: np.ndarray
    stages: int
    cost: float = np.inf
    drift_step_s: float = 1.0
    parts: frozenset[str] = frozenset({"core"})

    @property
    def drift(self) -> np.ndarray:
        """The drift in cycles at every step, both ends included."""
        return np.pad(self.vector[at.DRIFT], 1)

    def changed(self, values: dict[int, float]) -> "Guess":
        """Return a copy with some entries of the vector replaced."""
        vector = self.vector.copy()
        vector[list(values)] = list(values.values())
        return self._replace(vector=vector, cost=np.inf)

    def drifting(self, cycles: np.ndarray, duration: float) -> "Guess":
        """Return a copy with this drift from time 0 to `duration`, the trend moved to the rate."""
        trend = np.linspace(cycles[0], cycles[-1], cycles.size)
        vector = np.append(self.vector[: at.DRIFT.start], (cycles - trend)[1:-1])
        vector[[at.RATE, at.PHASE]] += (cycles[-1] - cycles[0]) / duration, cycles[0]
        return self._replace(vector=vector, cost=np.inf, drift_step_s=duration / (cycles.size - 1))

    def cycles_per_degree(self, channel: int) -> float:
        """Return how far the stereo phase moves a channel's LFO."""
        return channel % 2 / 360 if "stereo" in self.parts else 0.0

    def on(self, channel: int) -> "Guess":
        """Return the mono phaser that one of the channels hears."""
        lead = self.cycles_per_degree(channel) * self.vector[at.STEREO]
        mono = self.changed({at.PHASE: self.vector[at.PHASE] + lead, at.STEREO: 0})
        return mono._replace(parts=self.parts - {"stereo"})

    def in_stereo(self, degrees: float, channel: int) -> "Guess":
        """Give a mono phaser a stereo phase, and leave one of the channels as it sounds."""
        phase = self.vector[at.PHASE] - channel % 2 * degrees / 360
        stereo = self.changed({at.PHASE: phase, at.STEREO: degrees})
        return stereo._replace(parts=self.parts | {"stereo"})

    def build(self, sample_rate: float, level: float = 1.0) -> PlainPhaser:
        """Make the model, `level` times as loud. Its rate is the one expected after the drift."""
        vector, gain = self.vector.copy(), _onward_gain(self.drift)
        vector[at.RATE] += gain / self.drift_step_s
        vector[at.PHASE] %= 1
        vector[at.STEREO] %= 360
        vector[at.MIX] *= level
        vector[at.SWEEP] = vector[at.SWEEP].clip(-20, 40)
        vector[at.LOOP_DELAY] = vector[at.LOOP_DELAY].clip(0, 1)
        settings = self.settings(np, vector)
        if vector[at.DRIFT].size:
            settings = settings._replace(
                drift_cycles=self.drift - gain * np.arange(self.drift.size)
            )
        model = PlainPhaser(sample_rate, settings)
        model.offset_samples = round(vector[at.DELAY])
        return model

    def settings(self, xp: Namespace, vector: Any) -> Settings:
        """Return the settings for a vector like this guess's, whose entries suit `xp`."""
        values, drift = {}, vector[at.DRIFT]
        for name, search in at.SEARCHES.items():
            if search.part in self.parts:
                entries = vector[at.PLACES[name]]
                value = xp.stack(entries) if SETTINGS[name].longest else entries[0]
                values[name] = 2**value if search.scale == "log" else value
        return Settings(
            "default",
            self.stages,
            **values,
            sweep_hz=2 ** xp.stack(vector[at.SWEEP]),
            drift_step_s=self.drift_step_s if len(drift) else None,
            drift_cycles=xp.stack([0.0, *drift, 0.0]) if len(drift) else None,
        )


by_cost = attrgetter("cost")


def _onward_gain(drift: np.ndarray) -> float:
    """Predict the cycles that the LFO gains in each step to come.

    An LFO whose phase jitters keeps its mean rate, and one whose rate wanders keeps its latest.
    Whichever would have foretold the steps so far better is taken.
    """
    gains = np.diff(drift)
    latest = (gains[:-1] + gains[1:]) / 2
    wanders = np.sum((gains[2:] - latest[:-1]) ** 2) < np.sum(gains[2:] ** 2)
    return float(latest[-1]) if wanders else 0.0


class Family(NamedTuple):
    """The phasers that a descent may reach.

    Attributes
    ----------
    shapes
        `(SWEEP_POINTS, count)`: the sweep moves by a weighted sum of the columns.
    held
        Entries of the vector that keep their value.
    preset
        Entries that keep the value given here.
    drifts
        Whether the LFO may drift.
    """

    stages: tuple[int, ...]
    shapes: np.ndarray
    held: tuple[int, ...] = ()
    preset: tuple[tuple[int, float], ...] = ()
    drifts: bool = True
    lowest_shelf_hz: float = at.SEARCHES["shelf_hz"].least

    def reaches(self, sweep: np.ndarray) -> bool:
        """Tell whether a sweep is a weighted sum of the shapes."""
        return np.allclose(self.shapes @ np.linalg.lstsq(self.shapes, sweep)[0], sweep)

    def holding(self, *entries: int) -> "Family":
        """Return the family with more entries held."""
        return self._replace(held=self.held + entries)


class Problem(Protocol):
    """Residuals whose squares add up to a relative error."""

    def residuals(self, guess: Guess) -> Iterable[np.ndarray]:
        """Yield the residuals in blocks."""

    def linearise(self, guess: Guess, shapes: np.ndarray) -> Iterable[Linearised]:
        """Yield each block with its Jacobian, which has a row a shape in place of the sweep's."""


def error_of(problem: Problem, guess: Guess) -> float:
    """Return the sum of squared residuals."""
    return sum(float(block @ block) for block in problem.residuals(guess))


def descend(
    problem: Problem,
    start: Guess,
    family: Family,
    *,
    max_steps: int,
    tolerance: float = 0.01,
    on_step: Callable[[Guess], None] = lambda guess: None,
) -> Guess:
    """Run Gauss-Newton. `on_step` gets each better guess."""
    start = start.changed(dict(family.preset))
    restrained = _Restrained(problem, start, family.shapes)
    lower, upper = np.full_like(restrained.start, -np.inf), np.full_like(restrained.start, np.inf)
    lower[: at.DELAY], upper[: at.DELAY] = at.LEAST, at.MOST
    lower[at.PLACES["shelf_hz"]] = np.log2(family.lowest_shelf_hz)
    held = [*family.held, *dict(family.preset)]
    lower[held] = upper[held] = restrained.start[held]
    best = minimise(
        restrained,
        restrained.start,
        lower=lower,
        upper=upper,
        max_steps=max_steps,
        tolerance=tolerance,
        good_enough=_GOOD_ENOUGH,
        on_step=lambda step: on_step(restrained.guess(step.parameters, step.cost)),
    )
    return restrained.guess(best.parameters, best.cost)


class _Restrained:
    """A problem, with a charge for moving from the start that is small beside the error there.

    The charge decides what the recordings leave open, such as a part of the sweep during which
    nothing was played, or the loop's high-pass when there is no feedback.
    """

    def __init__(self, problem: Problem, start: Guess, shapes: np.ndarray) -> None:
        self._problem, self._origin, self._shapes = problem, start, shapes
        drifts = start.vector[at.DRIFT].size
        self.start = np.append(start.vector[: at.SWEEP.start], np.zeros(shapes.shape[1] + drifts))
        self._moves = linalg.block_diag(np.eye(at.SWEEP.start), shapes, np.eye(drifts))
        sweep = self._moves[at.SWEEP]
        bends = np.roll(sweep, 1, 0) - 2 * sweep + np.roll(sweep, -1, 0)
        slips = np.diff(self._moves[at.DRIFT], axis=0, prepend=0, append=0)
        steps = self._moves.copy()
        steps[at.STEREO] /= 360  # In cycles, as the phase is.
        kinds = ((_SMOOTHING, bends), (_STEADINESS, slips), (_RIDGE, steps))
        charges = np.vstack([np.sqrt(weight) * moves for weight, moves in kinds])
        self._charges = np.sqrt(min(error_of(problem, start), 0.1)) * charges

    def guess(self, parameters: np.ndarray, cost: float = np.inf) -> Guess:
        vector = self._origin.vector + self._moves @ (parameters - self.start)
        return self._origin._replace(vector=vector, cost=cost)

    def residuals(self, parameters: np.ndarray) -> Iterator[np.ndarray]:
        yield from self._problem.residuals(self.guess(parameters))
        yield self._charges @ (parameters - self.start)

    def linearise(self, parameters: np.ndarray) -> Iterator[Linearised]:
        yield from self._problem.linearise(self.guess(parameters), self._shapes)
        yield self._charges @ (parameters - self.start), self._charges.T


def sweep_at(guess: Guess, seconds: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return log2 of the break frequency, and its derivatives in rate, phase, shapes and drift."""
    vector = guess.vector
    steps = np.arange(1, vector[at.DRIFT].size + 1)[:, None]
    shares = np.maximum(1 - np.abs(seconds / guess.drift_step_s - steps), 0)
    cycles = vector[at.RATE] * seconds + vector[at.PHASE] + vector[at.DRIFT] @ shares
    whole, weight = np.divmod(cycles * SWEEP_POINTS, 1)
    before = whole.astype(int) % SWEEP_POINTS
    curves = np.vstack([vector[at.SWEEP], shapes.T])
    rises = (np.roll(curves, -1, 1) - curves).take(before, 1)
    values = curves.take(before, 1) + weight * rises
    slope = SWEEP_POINTS * rises[0]
    return values[0], np.vstack([slope * seconds, slope, values[1:], slope * shares])
