"""What only autograd can get wrong: derivatives that are composed of Torch's own operations."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, get_args

import numpy as np
import torch

import allpole
from allpole import design
from allpole._core.operands import on_host
from allpole.design._bilinear import KINDS_WITH_GAIN, into_triangle
from allpole.design._blocks import BLOCK_VALUES
from allpole.design._cookbook import Kind
from allpole.verify._cases import Case
from allpole.verify._subjects import Subject
from allpole.verify._tolerance import compare

# A central difference at this step is off by about 1e-10, from truncation and from rounding alike.
# The functions here are checked where their third derivatives are under 1,000 times the first.
_STEP, _TOLERANCE = 1e-5, 1e-6
# Two libraries' designs differ by some tens of roundings in float64.
_VALUE_TOLERANCE = 1e-13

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
    "svf": lambda v: design.svf("lowshelf", v[0], q=v[1], gain_db=v[2], sample_rate=2),
    "time_to_coefficient": partial(design.time_to_coefficient, sample_rate=4),
}


def _biquad(kind: Kind, width: str, v: Any) -> Any:
    options = {width: v[..., 1], "gain_db": 9 * v[..., 2] if kind in KINDS_WITH_GAIN else None}
    return design.biquad(kind, v[..., 0], sample_rate=2, **options)


# Those with a derivative by hand for CPU tensors. Each takes rows of four values.
_ROW_DESIGNS: dict[str, Callable[[Any], Any]] = {
    **{f"a {kind} biquad": partial(_biquad, kind, "q") for kind in get_args(Kind)},
    "a biquad by its bandwidth": partial(_biquad, "peaking", "bandwidth_octaves"),
    "reflection_to_direct": lambda v: design.reflection_to_direct(v[..., [0, 1, 2, 3, 1, 0]]),
    # About half of these rows are scaled down.
    "stable_coefficients": partial(design.stable_coefficients, max_radius=0.9, max_range_db=46),
}


@torch.enable_grad()
def design_gradients(subject: Subject, case: Case) -> Iterator[float]:
    """Each design function's Jacobian on tensors, against differences on NumPy arrays.

    A gradient that can be differentiated comes from the general formula, and any other by hand.
    """
    random = np.random.default_rng(case.recipe.seed)
    point = random.uniform(0.2, 0.8, 4)
    for name, function in _DESIGNS.items():
        on_arrays = partial(_joined, function, np.concatenate)
        on_tensors = partial(_joined, function, torch.cat)
        for create_graph in (False, True):
            jacobian = torch.autograd.functional.jacobian(
                on_tensors, torch.tensor(point), create_graph
            )
            yield _compare(f"the Jacobian of {name}", jacobian.detach(), on_arrays, point)

    rows = random.uniform(0.2, 0.8, (BLOCK_VALUES // 2 + 5, 4))  # More than one block of each.
    direction = random.uniform(-1, 1, rows.shape)
    for name, function in _ROW_DESIGNS.items():
        yield from _compare_rows(name, function, rows, direction)
    yield _clamped_biquads(rows)


def _compare_rows(
    name: str, function: Callable[[Any], Any], rows: np.ndarray, direction: np.ndarray
) -> Iterator[float]:
    """Each row's values, and the slope along `direction` of a weighted sum of them."""
    on_arrays = partial(_joined, function, partial(np.concatenate, axis=-1))
    tensor, expected = torch.tensor(rows, requires_grad=True), on_arrays(rows)
    result = _joined(function, partial(torch.cat, dim=-1), tensor)
    yield compare(name, on_host(result), expected, _VALUE_TOLERANCE * abs(expected).max())
    weights = np.cos(np.arange(expected.size)).reshape(expected.shape)
    (grad,) = torch.autograd.grad(result, tensor, torch.tensor(weights))
    change = on_arrays(rows + _STEP * direction) - on_arrays(rows - _STEP * direction)
    slopes, got = (weights * change).sum(-1) / (2 * _STEP), (grad.numpy() * direction).sum(-1)
    yield compare(f"the gradient of {name}", got, slopes, _TOLERANCE * abs(slopes).max())


def _clamped_biquads(rows: np.ndarray) -> float:
    """NumPy arrays refuse values out of range, so the general formula is the reference here."""
    tensor = torch.tensor(rows[:64], requires_grad=True)
    b, a = design.biquad("lowpass", 3 * tensor[:, 0] - 1, q=tensor[:, 1] - 0.3, sample_rate=2)
    # Rounding moves a biquad too little to show a wrong gradient, so these start far outside.
    a = a + into_triangle(8 * tensor[:, 2:] - 4)
    loss = (b.sum(-1) + a[:, 0] + 3 * a[:, 1]).sum()
    general = on_host(torch.autograd.grad(loss, tensor, create_graph=True)[0])
    by_hand = on_host(torch.autograd.grad(loss, tensor)[0])
    bound = _TOLERANCE * (1 + abs(general))
    return compare("the gradient of a clamped biquad", by_hand, general, bound)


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
