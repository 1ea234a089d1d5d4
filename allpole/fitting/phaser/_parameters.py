"""A phaser as the vector that Gauss-Newton moves. Frequencies, but the LFO's, are in log2 Hz."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import linalg

from allpole._core.operands import Namespace
from allpole.fitting._gauss_newton import minimise
from allpole.models.phaser._plain import PlainPhaser
from allpole.models.phaser._settings import Settings

SWEEP_POINTS = 32

RATE, PHASE, FEEDBACK, LOOP_HIGHPASS, LOOP_DELAY = range(5)
DRY, LOOP, WET = range(5, 8)
HIGHPASS, BASS_HZ, TREBLE_HZ, AIR_HZ = range(8, 12)
BASS_GAIN, TREBLE_GAIN, AIR_GAIN = range(12, 15)
DELAY = 15
"""How many samples the wet recording lies behind the phaser's output."""

MIX = slice(DRY, WET + 1)
TONE = slice(HIGHPASS, AIR_GAIN + 1)
CORNERS = slice(HIGHPASS, AIR_HZ + 1)
SHELF_GAINS = slice(BASS_GAIN, AIR_GAIN + 1)
SWEEP = slice(DELAY + 1, DELAY + 1 + SWEEP_POINTS)
DRIFT = slice(SWEEP.stop, None)
"""The drift between the two ends of the fitted part, where it is zero. Empty for a steady LFO."""

LOWEST_CORNER = np.log2(0.01)
_SMOOTHING = 0.02
_RIDGE = 1e-4
_STEADINESS = 30.0
_GOOD_ENOUGH = 1e-9

Linearised: TypeAlias = tuple[np.ndarray, np.ndarray]
"""A block of residuals, and its Jacobian."""


class Guess(NamedTuple):
    """A phaser, and its relative error on the problem that it last descended."""

    vector: np.ndarray
    stages: int
    cost: float = np.inf
    drift_step_s: float = 1.0

    @property
    def drift(self) -> np.ndarray:
        """The drift in cycles at every step, both ends included."""
        return np.pad(self.vector[DRIFT], 1)

    def changed(self, values: dict[int, float]) -> "Guess":
        """Return a copy with some entries of the vector replaced."""
        vector = self.vector.copy()
        vector[list(values)] = list(values.values())
        return self._replace(vector=vector, cost=np.inf)

    def drifting(self, cycles: np.ndarray, duration: float) -> "Guess":
        """Return a copy with this drift from time 0 to `duration`, the trend moved to the rate."""
        trend = np.linspace(cycles[0], cycles[-1], cycles.size)
        vector = np.append(self.vector[: DRIFT.start], (cycles - trend)[1:-1])
        vector[[RATE, PHASE]] += (cycles[-1] - cycles[0]) / duration, cycles[0]
        return Guess(vector, self.stages, drift_step_s=duration / (cycles.size - 1))

    def build(self, sample_rate: float, level: float = 1.0) -> PlainPhaser:
        """Make the model, `level` times as loud. Its rate is the one expected after the drift."""
        vector, gain = self.vector.copy(), _onward_gain(self.drift)
        vector[RATE] += gain / self.drift_step_s
        vector[PHASE] %= 1
        vector[MIX] *= level
        vector[SWEEP] = vector[SWEEP].clip(-20, 40)
        vector[LOOP_DELAY] = vector[LOOP_DELAY].clip(0, 1)
        settings = self.settings(np, vector)
        if vector[DRIFT].size:
            settings = settings._replace(
                drift_cycles=self.drift - gain * np.arange(self.drift.size)
            )
        model = PlainPhaser(sample_rate, settings)
        model.offset_samples = round(vector[DELAY])
        return model

    def settings(self, xp: Namespace, vector: Any) -> Settings:
        """Return the settings for a vector like this guess's, whose entries suit `xp`."""
        corners_hz, drift = 2 ** xp.stack(vector[CORNERS]), vector[DRIFT]
        return Settings(
            "default",
            self.stages,
            vector[RATE],
            vector[PHASE],
            vector[FEEDBACK],
            2 ** vector[LOOP_HIGHPASS],
            vector[LOOP_DELAY],
            *vector[MIX],
            highpass_hz=corners_hz[0],
            shelf_hz=corners_hz[1:],
            shelf_gain=xp.stack(vector[SHELF_GAINS]),
            sweep_hz=2 ** xp.stack(vector[SWEEP]),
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


def plain_vector() -> np.ndarray:
    """Return a phaser with a flat tone stage, an even mix and no feedback, standing still."""
    vector = np.zeros(SWEEP.stop)
    vector[RATE], vector[LOOP_HIGHPASS], vector[SWEEP] = 1, np.log2(50), np.log2(600)
    vector[MIX] = 0.5, 0, 0.5
    vector[CORNERS], vector[SHELF_GAINS] = np.log2([10, 200, 4000, 12000]), 1
    return vector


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
    lowest_shelf_hz: float = 16.0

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
    lower[RATE] = 1e-4
    lower[FEEDBACK], upper[FEEDBACK] = -0.99, 0.99
    lower[LOOP_DELAY], upper[LOOP_DELAY] = 0, 1
    lower[CORNERS], upper[CORNERS] = np.log2(family.lowest_shelf_hz), 17
    lower[[LOOP_HIGHPASS, HIGHPASS]], upper[[LOOP_HIGHPASS, HIGHPASS]] = LOWEST_CORNER, 13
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
        drifts = start.vector[DRIFT].size
        self.start = np.append(start.vector[: SWEEP.start], np.zeros(shapes.shape[1] + drifts))
        self._moves = linalg.block_diag(np.eye(SWEEP.start), shapes, np.eye(drifts))
        sweep = self._moves[SWEEP]
        bends = np.roll(sweep, 1, 0) - 2 * sweep + np.roll(sweep, -1, 0)
        slips = np.diff(self._moves[DRIFT], axis=0, prepend=0, append=0)
        kinds = ((_SMOOTHING, bends), (_STEADINESS, slips), (_RIDGE, self._moves))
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
    steps = np.arange(1, vector[DRIFT].size + 1)[:, None]
    shares = np.maximum(1 - np.abs(seconds / guess.drift_step_s - steps), 0)
    cycles = vector[RATE] * seconds + vector[PHASE] + vector[DRIFT] @ shares
    whole, weight = np.divmod(cycles * SWEEP_POINTS, 1)
    before = whole.astype(int) % SWEEP_POINTS
    curves = np.vstack([vector[SWEEP], shapes.T])
    rises = (np.roll(curves, -1, 1) - curves).take(before, 1)
    values = curves.take(before, 1) + weight * rises
    slope = SWEEP_POINTS * rises[0]
    return values[0], np.vstack([slope * seconds, slope, values[1:], slope * shares])
