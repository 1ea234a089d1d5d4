"""How far a correct result may lie from the oracle, and the comparison itself.

Each result is a sum of products of the inputs. Rounding changes a product no more than a relative
change of `rounding(case)` in each of its factors would. The errors are largest if none cancel,
which is so in the filter made of the inputs' magnitudes with all feedback positive. So the bound,
element by element, is `rounding` times that filter's sensitivity to scaling all of its inputs.
"""

from collections.abc import Callable

import numpy as np

from allpole.verify import _system
from allpole.verify._cases import Arrays, Case
from allpole.verify._system import System

SCALING_STEP = 1e-6
_OTHER_ROUNDINGS = 8  # Interpolating a row, a complex product, and the sum over shared rows.


class MismatchError(Exception):
    """A backend's result is not what the oracle says."""


def rounding(case: Case, dtype: str | None = None) -> float:
    """One rounding for each tap and a few more, in the backend and again in the oracle."""
    variant = case.recipe.variant
    roundings = variant.order + variant.zeros + _OTHER_ROUNDINGS
    return roundings * float(np.finfo(dtype or variant.dtype).eps)  # eps is two roundings.


def output_sensitivity(case: Case) -> np.ndarray:
    return _sensitivity(_system.output)(magnitudes(case))


def output_bound(case: Case) -> np.ndarray:
    return rounding(case) * output_sensitivity(case)


def tangent_bound(case: Case) -> np.ndarray:
    """No direction exceeds its argument, so no tangent exceeds the output's sensitivity."""
    return rounding(case) * _sensitivity(_sensitivity(_system.output))(magnitudes(case))


def gradient_bounds(case: Case) -> Arrays:
    system, grad_y = magnitudes(case), abs(_system.double(case.grad_y))
    plain = _system.gradients(system, grad_y)
    moved = _system.gradients(scaled(system), grad_y * (1 + SCALING_STEP))
    scale = rounding(case) / SCALING_STEP
    changes = (scale * abs(new - old) for new, old in zip(moved, plain, strict=True))
    return _system.collect(case, System(*changes))


def compare(what: str, got: np.ndarray, expected: np.ndarray, bound: np.ndarray) -> float:
    """Return the largest error as a share of its bound, or raise if that is above 1."""
    got, expected = np.asarray(got), np.asarray(expected)
    check_shape(what, got, expected.shape)
    error = np.where(np.isnan(got) & np.isnan(expected), 0, abs(got - expected))
    bound = np.broadcast_to(bound, error.shape)
    wrong = ~(error <= bound)
    if wrong.any():
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        raise MismatchError(
            f"{what}{list(index) if index else ''} is {got[index]!s}; expected "
            f"{expected[index]!s}, within {bound[index]:.1e} "
            f"({wrong.sum()} of {wrong.size} wrong)"
        )
    return float(np.max(error[bound > 0] / bound[bound > 0], initial=0))


def check_shape(what: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise MismatchError(f"{what} has the shape {array.shape}; expected {shape}")


def magnitudes(case: Case) -> System:
    # Taken before interpolation too: a row that passes through zero still carries its ends' error.
    expanded = _system.expand(case, {name: abs(value) for name, value in case.arguments.items()})
    system = System(*map(abs, expanded))
    return system._replace(a=-system.a)


def scaled(system: System) -> System:
    return System(*(part * (1 + SCALING_STEP) for part in system))


def _sensitivity(result: Callable[[System], np.ndarray]) -> Callable[[System], np.ndarray]:
    return lambda system: (result(scaled(system)) - result(system)) / SCALING_STEP
