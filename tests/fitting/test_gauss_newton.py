"""Levenberg-Marquardt on blocks, against SciPy on the whole Jacobian."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from allpole.fitting._gauss_newton import minimise

TIMES = np.linspace(0, 3, 60)
TARGET = 2 * np.exp(-1.5 * TIMES) + 0.01 * np.random.default_rng(0).standard_normal(TIMES.size)


class Decay:
    """A level, a rate, and a third parameter that has no effect."""

    def residuals(self, parameters):
        return (residual for residual, _ in self.linearise(parameters))

    def linearise(self, parameters):
        level, rate, _ = parameters
        for t, target in zip(np.split(TIMES, [7, 40]), np.split(TARGET, [7, 40]), strict=True):
            curve = np.exp(-rate * t)
            yield level * curve - target, np.stack([curve, -level * t * curve, 0 * t])


@pytest.mark.parametrize("most_rate", [np.inf, 1.0])
@pytest.mark.parametrize("start", [[1, 0.1], [50, -1], [0, 0.9]])
def test_it_finds_the_minimum_within_its_bounds(start, most_rate):
    points = []
    end = minimise(
        Decay(), [*start, 7], upper=[np.inf, most_rate, 9], tolerance=1e-12, on_step=points.append
    )
    reference = least_squares(
        lambda p: p[0] * np.exp(-p[1] * TIMES) - TARGET,
        [1, 0.5],
        bounds=(-np.inf, [np.inf, most_rate]),
        ftol=1e-14,
    )
    np.testing.assert_allclose(end.parameters, [*reference.x, 7], rtol=1e-6)
    assert end.cost == pytest.approx(2 * reference.cost)
    assert (np.diff([point.cost for point in points]) < 0).all()


def test_equal_bounds_hold_a_parameter():
    end = minimise(Decay(), [1, 1, 0], lower=[3, 0, 0], upper=[3, 9, 0], max_steps=2)
    assert (end.parameters[0], end.steps) == (3, 2)


def test_a_start_that_overflows_is_returned_as_it_is():
    end = minimise(Decay(), [1, -1e4, 0])
    assert (end.cost, end.steps) == (np.inf, 0)


def test_a_row_that_is_only_rounding_does_not_steer():
    class Rounded(Decay):
        def linearise(self, parameters):
            random = np.random.default_rng(0)
            for residual, jacobian in super().linearise(parameters):
                jacobian[2] = 1e-16 * random.standard_normal(residual.size)
                yield residual, jacobian

    exact, rounded = (minimise(problem, [1, 0.1, 7]) for problem in (Decay(), Rounded()))
    np.testing.assert_array_equal(rounded.parameters, exact.parameters)
