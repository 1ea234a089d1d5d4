"""Levenberg-Marquardt on residuals that come block by block.

SciPy's `least_squares` wants the whole Jacobian at once: gigabytes for minutes of audio. Here
each block is folded into the normal equations and dropped.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

_FIRST_DAMPING = 1e-3
_MIN_DAMPING = 1e-12
_MAX_REJECTIONS = 10
_SMALL_STEPS_TO_STOP = 2
# A row of the Jacobian this far below the largest is rounding error, and would steer at random.
_ROUNDING = 1e-8


class LeastSquares(Protocol):
    """A sum of squared residuals. A penalty on the parameters is one more block."""

    def residuals(self, parameters: np.ndarray) -> Iterable[Any]:
        """Yield the residual, model minus target, in blocks of shape `(T,)`."""

    def linearise(self, parameters: np.ndarray) -> Iterable[tuple[Any, Any]]:
        """Yield the same blocks, each with its Jacobian: `(T,)` and `(parameters, T)`."""


class Iterate(NamedTuple):
    """A point on the way down: its sum of squares, and the steps taken to reach it."""

    parameters: np.ndarray
    cost: float
    steps: int


def cost_of(problem: LeastSquares, parameters: np.ndarray) -> float:
    """Return the sum of squared residuals, or infinity where the model blows up."""
    cost = 0.0
    with np.errstate(all="ignore"):
        for residual in problem.residuals(parameters):
            cost += float(residual @ residual)
            if not math.isfinite(cost):
                return math.inf
    return cost


def minimise(
    problem: LeastSquares,
    start: np.ndarray,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    max_steps: int = 50,
    tolerance: float = 1e-4,
    good_enough: float = 0.0,
    on_step: Callable[[Iterate], None] | None = None,
) -> Iterate:
    """Descend from `start`, and return the best point found.

    Parameters
    ----------
    lower, upper
        Bounds, as scalars or one per parameter. Equal bounds hold a parameter fixed.
    max_steps
        The most Jacobians to compute.
    tolerance
        Stop once two steps in a row lower the cost by less than this share of it.
    good_enough
        Stop once the cost is this low.
    on_step
        Called with each new best point: the place to show progress and to keep a model for
        when the user interrupts. `KeyboardInterrupt` passes through.
    """
    parameters = np.clip(np.asarray(start, dtype=np.float64), lower, upper)
    best = Iterate(parameters, cost_of(problem, parameters), 0)
    damping, small_steps = _FIRST_DAMPING, 0
    scale = np.zeros_like(parameters)
    while best.steps < max_steps and small_steps < _SMALL_STEPS_TO_STOP:
        if not good_enough < best.cost < np.inf:
            break
        curvature, gradient = _normal_equations(problem, best.parameters)
        if not np.isfinite(curvature).all():
            break
        # The running maximum stops a parameter that has lost its effect from running away.
        scale = np.maximum(scale, np.diag(curvature))
        blocked = np.where(gradient > 0, best.parameters <= lower, best.parameters >= upper)
        free = ~blocked & (scale > _ROUNDING**2 * scale.max()) & (np.asarray(lower) < upper)
        for rejections in range(_MAX_REJECTIONS):
            step = _damped_step(curvature, gradient, scale, damping, free)
            parameters = np.clip(best.parameters + step, lower, upper)
            cost = cost_of(problem, parameters)
            if cost < best.cost:
                break
            damping *= 2.0 ** (rejections + 2)
        else:
            break
        step = parameters - best.parameters
        predicted = -step @ (2 * gradient + curvature @ step)
        agreement = (best.cost - cost) / max(predicted, best.cost - cost)
        damping = max(damping * max(0.1, 1 - (2 * agreement - 1) ** 3), _MIN_DAMPING)
        small_steps = small_steps + 1 if best.cost - cost < tolerance * best.cost else 0
        best = Iterate(parameters, cost, best.steps + 1)
        if on_step is not None:
            on_step(best)
    return best


def _normal_equations(problem: LeastSquares, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
    curvature = np.zeros((parameters.size, parameters.size))
    gradient = np.zeros(parameters.size)
    with np.errstate(all="ignore"):
        for residual, jacobian in problem.linearise(parameters):
            curvature += jacobian @ jacobian.T
            gradient += jacobian @ residual
    return curvature, gradient


def _damped_step(
    curvature: np.ndarray, gradient: np.ndarray, scale: np.ndarray, damping: float, free: np.ndarray
) -> np.ndarray:
    unit = 1 / np.sqrt(scale[free])
    system = curvature[np.ix_(free, free)] * np.outer(unit, unit) + damping * np.eye(unit.size)
    step = np.zeros_like(gradient)
    step[free] = -unit * np.linalg.solve(system, unit * gradient[free])
    return step
