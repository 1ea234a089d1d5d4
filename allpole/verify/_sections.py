"""The check of `sections`: a case of `iir`, three times in series."""

from collections.abc import Iterator

import numpy as np

from allpole.verify import _system
from allpole.verify._cases import Arrays, Case
from allpole.verify._subjects import Subject
from allpole.verify._system import System, collect, double, expand
from allpole.verify._tolerance import SCALING_STEP, compare, magnitudes, rounding, scaled

# Each section's b, a and state are the case's times one of these, so no two can be swapped unseen.
_FACTORS = (1.0, -0.75, 0.5)


def in_series(subject: Subject, case: Case) -> Iterator[float]:
    x, own = case.arguments["x"], {n: v for n, v in case.arguments.items() if n != "x"}
    stacks = {name: np.stack([k * value for k in _FACTORS]) for name, value in own.items()}
    stages = [
        case._replace(arguments={"x": x} | {name: stack[s] for name, stack in stacks.items()})
        for s in range(len(_FACTORS))
    ]
    whole = case._replace(arguments={"x": x} | stacks, in_series=True)
    grad_y, worst = double(case.grad_y), [magnitudes(stage) for stage in stages]
    expected = _solve(stages, list(map(expand, stages)), grad_y)
    plain = _solve(stages, worst, abs(grad_y))
    moved = _solve(stages, list(map(scaled, worst)), abs(grad_y) * (1 + SCALING_STEP))

    got = dict(zip(("y", "the final state"), subject.run(whole), strict=True))
    if subject.has_tangent(whole.filter):
        got |= {f"the gradient in {name}": g for name, g in subject.gradients(whole).items()}
    for what, result in got.items():
        bound = rounding(case) / SCALING_STEP * abs(moved[what] - plain[what])
        yield compare(what, result, expected[what], bound)


def _solve(stages: list[Case], systems: list[System], grad_y: np.ndarray) -> Arrays:
    """Return the output, the final state and the gradients of the systems in series."""
    y, fed, states = systems[0].x, [], []
    found: list[Arrays] = []
    for system in systems:
        fed.append(system._replace(x=y))
        x, y = y, _system.output(fed[-1])
        for signal, past in ((x, system.past_x), (y, system.past_y)):
            states.append(np.concatenate([signal[..., ::-1], past], -1)[..., : past.shape[-1]])
    for stage, system in zip(stages[::-1], fed[::-1], strict=True):
        gradients = _system.gradients(system, grad_y)
        found.insert(0, collect(stage, gradients))
        grad_y = gradients.x
    state = np.stack([np.concatenate(states[s : s + 2], -1) for s in range(0, len(states), 2)])
    stacked = {f"the gradient in {n}": np.stack([each[n] for each in found]) for n in found[0]}
    return stacked | {"y": y, "the final state": state, "the gradient in x": found[0]["x"]}
