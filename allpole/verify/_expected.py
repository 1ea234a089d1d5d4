"""All that the linear system says of a case, `sections` too, with a bound for each element."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allpole.verify import _system, _transposed
from allpole.verify._cases import Arrays, Case
from allpole.verify._network import FINAL, Network
from allpole.verify._system import System, collect, double, expand
from allpole.verify._tolerance import (
    SCALING_STEP,
    compare,
    gradient_bounds,
    magnitudes,
    output_bound,
    rounding,
    scaled,
)
from allpole.verify._variants import NETWORKS


class Expected(NamedTuple):
    """Both have the output, the final state, and each gradient under its argument's name."""

    values: Arrays
    bounds: Arrays

    def compare_outputs(self, y: np.ndarray, state: np.ndarray | None = None) -> Iterator[float]:
        yield compare("y", y, self.values["y"], self.bounds["y"])
        if state is not None:
            yield compare(FINAL, state, self.values[FINAL], self.bounds[FINAL])

    def compare_gradients(self, gradients: Arrays) -> Iterator[float]:
        for name, gradient in gradients.items():
            yield compare(f"the gradient in {name}", gradient, self.values[name], self.bounds[name])


def expect(case: Case) -> Expected:
    if case.filter in NETWORKS:
        return Expected(*Network(case).expect())
    if case.grad_state is not None:
        return _expect_transposed(case, case.grad_state)
    if case.in_series:
        return _expect_in_series(case)
    system, bound = expand(case), output_bound(case)
    y = _system.output(system)
    values = collect(case, _system.gradients(system, double(case.grad_y)))
    # Whatever the final state takes from the inputs or the first state is an exact copy.
    copied = System(*(np.broadcast_to(0.0, part.shape) for part in system))
    return Expected(
        values | {"y": y, FINAL: _system.final_state(system, y)},
        gradient_bounds(case) | {"y": bound, FINAL: _system.final_state(copied, bound)},
    )


def _expect_transposed(case: Case, grad_state: np.ndarray) -> Expected:
    def solve(arguments: Arrays, *seeds: np.ndarray) -> Arrays:
        outputs, gradients = _transposed.solve(arguments, *seeds)
        return gradients | {"y": outputs["y"], FINAL: outputs["state"]}

    def worst(scale: float) -> Arrays:
        sizes = {name: scale * abs(value) for name, value in given.items()}
        return solve(sizes | {"a": -sizes["a"]}, *(scale * abs(seed) for seed in seeds))

    given = {name: double(value) for name, value in case.arguments.items()}
    seeds = double(case.grad_y), double(grad_state)
    return Expected(solve(given, *seeds), _bounds(case, worst(1), worst(1 + SCALING_STEP)))


def _bounds(case: Case, plain: Arrays, moved: Arrays) -> Arrays:
    return {key: rounding(case) / SCALING_STEP * abs(moved[key] - plain[key]) for key in plain}


def _expect_in_series(case: Case) -> Expected:
    stacks = {name: value for name, value in case.arguments.items() if name != "x"}
    stages = [
        case._replace(arguments=case.arguments | dict(zip(stacks, own, strict=True)))
        for own in zip(*stacks.values(), strict=True)
    ]
    grad_y, worst = double(case.grad_y), [magnitudes(stage) for stage in stages]
    plain = _solve(stages, worst, abs(grad_y))
    moved = _solve(stages, list(map(scaled, worst)), abs(grad_y) * (1 + SCALING_STEP))
    bounds = _bounds(case, plain, moved)
    return Expected(_solve(stages, list(map(expand, stages)), grad_y), bounds)


def _solve(stages: list[Case], systems: list[System], grad_y: np.ndarray) -> Arrays:
    """Return the output, the final state and the gradients of the systems in series."""
    y, fed, states = systems[0].x, [], []
    found: list[Arrays] = []
    for system in systems:
        fed.append(system._replace(x=y))
        y = _system.output(fed[-1])
        states.append(_system.final_state(fed[-1], y))
    for stage, system in zip(stages[::-1], fed[::-1], strict=True):
        gradients = _system.gradients(system, grad_y)
        found.insert(0, collect(stage, gradients))
        grad_y = gradients.x
    stacked = {name: np.stack([each[name] for each in found]) for name in found[0]}
    return stacked | {"y": y, FINAL: np.stack(states), "x": found[0]["x"]}
