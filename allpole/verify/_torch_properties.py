"""What only autograd can get wrong: derivatives that are composed of Torch's own operations."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import allpole
from allpole import design
from allpole.verify._cases import Case
from allpole.verify._subjects import Subject
from allpole.verify._tolerance import compare

# A central difference at this step is off by about 1e-10, from truncation and from rounding alike.
# The functions here are checked where their third derivatives are under 1,000 times the first.
_STEP, _TOLERANCE = 1e-5, 1e-6

# Each takes four values from 0.2 to 0.8.
_DESIGNS: dict[str, Callable[[Any], Any]] = {
    "biquad": lambda v: design.biquad("peaking", v[0], q=v[1], gain_db=v[2], sample_rate=2),
    "cascade": lambda v: design.cascade([(v, v[:2]), (v[1:], v[2:])]),
    "coefficient_to_time": partial(design.coefficient_to_time, sample_rate=1),
    "direct_to_reflection": lambda v: design.direct_to_reflection(v / 4),
    "frequency_response": lambda v: abs(design.frequency_response(v, v / 4, v, sample_rate=9)),
    "reflection_to_direct": design.reflection_to_direct,
    "stability_triangle": lambda v: design.stability_triangle(v[:2]),
    "stable_coefficients": design.stable_coefficients,
    "time_to_coefficient": partial(design.time_to_coefficient, sample_rate=4),
}


@torch.enable_grad()
def design_gradients(subject: Subject, case: Case) -> Iterator[float]:
    """Each design function's Jacobian on tensors, against differences on NumPy arrays."""
    point = np.random.default_rng(case.recipe.seed).uniform(0.2, 0.8, 4)
    for name, function in _DESIGNS.items():
        on_arrays = partial(_joined, function, np.concatenate)
        on_tensors = partial(_joined, function, torch.cat)
        jacobian = torch.autograd.functional.jacobian(on_tensors, torch.tensor(point))
        yield _compare(f"the Jacobian of {name}", jacobian, on_arrays, point)


@torch.enable_grad()
def higher_derivatives(subject: Subject, case: Case) -> Iterator[float]:
    """The Hessian of a loss through `smooth`, against differences of its first gradient.

    That gradient takes the fused kernel, which the other properties check.
    """
    random = np.random.default_rng(case.recipe.seed)
    # Levels that swing far past the output keep it away from its switching points.
    x = np.resize([-1.0, -1.5, 1.0, 1.5], 6) * random.uniform(0.9, 1.1, 6)
    point = np.concatenate([x, random.uniform(0.1, 0.4, 3)])

    def loss(v: torch.Tensor) -> torch.Tensor:
        return allpole.smooth(v[:6], v[6], v[7], state=v[8:], backend=subject.name).square().sum()

    def gradient(values: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.jacobian(loss, torch.tensor(values)).numpy()

    hessian = torch.autograd.functional.hessian(loss, torch.tensor(point))
    yield _compare("the Hessian", hessian, gradient, point)


def _joined(function: Callable[[Any], Any], join: Callable[[Any], Any], values: Any) -> Any:
    result = function(values)
    return join(result) if isinstance(result, tuple) else result


def _compare(what: str, got: Any, function: Callable[[Any], Any], point: np.ndarray) -> float:
    steps = _STEP * np.eye(point.size)
    expected = np.stack([function(point + s) - function(point - s) for s in steps], -1) / (
        2 * _STEP
    )
    return compare(what, got.numpy(), expected, _TOLERANCE * abs(expected).max())
