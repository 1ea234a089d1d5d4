"""Forward-mode derivatives on NumPy arrays, for the Jacobians of the fits.

This module stands in for both the array library and allpole's filters in a model's signal path.
A signal carries its derivatives in just the parameters that reach it, which is several times
cheaper than forward-mode autograd, where every signal carries them all.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

import allpole

Slopes = dict[Hashable, np.ndarray]


class Dual:
    """An array, and its derivative in each parameter. All have the same shape."""

    __array_ufunc__ = None  # NumPy then leaves mixed arithmetic to the methods here.

    def __init__(self, value: Any, slopes: Slopes) -> None:
        self.value, self.slopes, self.shape = value, slopes, value.shape

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Any:
        return Dual(self.value[index], {key: slope[index] for key, slope in self.slopes.items()})

    def __neg__(self) -> Any:
        return -1 * self

    def __abs__(self) -> Any:
        return _chain(abs(self.value), (self, np.sign(self.value)))

    def __add__(self, other: Any) -> Any:
        return _chain(self.value + value_of(other), (self, None), (other, None))

    def __sub__(self, other: Any) -> Any:
        return _chain(self.value - value_of(other), (self, None), (other, -1))

    def __rsub__(self, other: Any) -> Any:
        return _chain(other - self.value, (self, -1))

    def __mul__(self, other: Any) -> Any:
        return _chain(self.value * value_of(other), (self, value_of(other)), (other, self.value))

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        quotient = other / self.value
        return _chain(quotient, (self, -quotient / self.value))

    def __rpow__(self, base: float) -> Any:
        return exp(math.log(base) * self)

    def __lt__(self, other: Any) -> Any:
        return self.value < value_of(other)

    def __le__(self, other: Any) -> Any:
        return self.value <= value_of(other)

    def __gt__(self, other: Any) -> Any:
        return self.value > value_of(other)

    __radd__, __rmul__ = __add__, __mul__


def variables(vector: np.ndarray) -> list[Dual]:
    """Return the entries of a vector, each with a derivative of 1 under its own index."""
    return [Dual(value, {index: np.ones(())}) for index, value in enumerate(vector)]


def value_of(array: Any) -> Any:
    """Drop the derivatives, if there are any."""
    return array.value if isinstance(array, Dual) else array


def slopes_of(array: Any) -> Slopes:
    """Return the derivatives. A plain array has none."""
    return array.slopes if isinstance(array, Dual) else {}


def jacobian(array: Any, parameters: Iterable[Hashable]) -> np.ndarray:
    """Stack the derivatives in these parameters on a new first axis."""
    return np.array([_slope(array, parameter) for parameter in parameters])


def _slope(array: Any, parameter: Hashable) -> np.ndarray:
    slopes = slopes_of(array)
    return slopes[parameter] if parameter in slopes else np.zeros(np.shape(value_of(array)))


def _chain(value: Any, *terms: tuple[Any, Any]) -> Any:
    """Apply the chain rule to pairs of an operand and the derivative in it. None stands for 1."""
    total: Slopes = {}
    for operand, partial in terms:
        for parameter, slope in slopes_of(operand).items():
            term = slope if partial is None else slope * partial
            if term.shape != value.shape:
                term = np.broadcast_to(term, value.shape)
            total[parameter] = total[parameter] + term if parameter in total else term
    return Dual(value, total) if total else value


def _linear(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a linear function to the values, and to the derivatives in each parameter."""
    value = function(*map(value_of, arrays))
    slopes = {key: function(*(_slope(a, key) for a in arrays)) for key in _parameters(*arrays)}
    return Dual(value, slopes) if slopes else value


def _parameters(*arrays: Any) -> list[Hashable]:
    return list({parameter: None for array in arrays for parameter in slopes_of(array)})


# The array library.


def exp(x: Any) -> Any:
    y = np.exp(value_of(x))
    return _chain(y, (x, y))


def expm1(x: Any) -> Any:
    return _chain(np.expm1(value_of(x)), (x, np.exp(value_of(x))))


def log(x: Any) -> Any:
    return _chain(np.log(value_of(x)), (x, 1 / value_of(x)))


def sqrt(x: Any) -> Any:
    y = np.sqrt(value_of(x))
    return _chain(y, (x, 0.5 / y)) if slopes_of(x) else y


def tan(x: Any) -> Any:
    y = np.tan(value_of(x))
    return _chain(y, (x, 1 + y * y))


def mean(x: Any, *, axis: int, keepdims: bool) -> Any:
    return _linear(lambda each: each.mean(axis, keepdims=keepdims), x)


def max(x: Any, *, axis: int, keepdims: Literal[True]) -> Any:
    places = value_of(x).argmax(axis, keepdims=keepdims)
    return _linear(lambda each: np.take_along_axis(each, places, axis), x)


def where(condition: Any, x: Any, y: Any) -> Any:
    chosen = np.where(condition, value_of(x), value_of(y))
    return _chain(chosen, (x, 1.0 * condition), (y, 1.0 * ~condition))


def ones_like(x: Any) -> Any:
    return np.ones_like(value_of(x))


def stack(arrays: Sequence[Any], axis: int = 0) -> Any:
    return _linear(lambda *parts: np.stack(parts, axis), *arrays)


def concat(arrays: Sequence[Any], axis: int = 0) -> Any:
    return _linear(lambda *parts: np.concatenate(parts, axis), *arrays)


# The filters, for one signal with coefficients that have no batch axes. They return their state.


def iir(x: Any, b: Any, a: Any, *, state: Any, return_state: bool) -> tuple[Any, Any]:
    x0, b0, a0 = map(value_of, (x, b, a))
    zeros = b0.shape[-1] - 1
    state = np.zeros(zeros + a0.shape[-1]) if state is None else state
    inputs, outputs = np.split(value_of(state), [zeros])
    y, last = allpole.iir(x0, b0, a0, state=value_of(state), return_state=True)
    changes: Slopes = {}
    last_changes: Slopes = {}
    if carried := _parameters(x):  # The filter is linear in its input and its state.
        dx, dstate = jacobian(x, carried), jacobian(state, carried)
        dy, dlast = allpole.iir(dx, b0, a0, state=dstate, return_state=True)
        changes, last_changes = _by(carried, dy), _by(carried, dlast)
    if own := _parameters(b, a) + [
        key for key in slopes_of(state) if key not in _parameters(x, b, a)
    ]:
        db, da = (
            jacobian(c, own).reshape(len(own), *np.atleast_2d(value_of(c)).shape) for c in (b, a)
        )
        dstate = jacobian(state, own)[:, zeros:] * np.array([[key not in carried] for key in own])
        dx = allpole.fir(x0, db, state=inputs)
        dy, dlast = allpole.tangent(dx, da, a0, y, state=outputs, dstate=dstate, return_state=True)
        _accumulate(changes, _by(own, dy))
        _accumulate(last_changes, _by(own, np.hstack([np.zeros((len(own), zeros)), dlast])))
    return Dual(y, changes), Dual(last, last_changes)


def fir(x: Any, b: Any, *, state: Any, return_state: bool) -> tuple[Any, Any]:
    return iir(x, b, np.zeros(0), state=state, return_state=return_state)


def svf(x: Any, c: Any, *, state: Any, return_state: bool) -> tuple[Any, Any]:
    """Filter each row of `x`. With one row of `c`, it is a biquad; the state is that of `iir`."""
    g, k, m0, m1, m2 = (c[0, index] for index in range(5))
    poles = stack([1 + g * (g + k), 2 * (g * g - 1), 1 + g * (g - k)])
    b = m0 * poles + m1 * g * np.array([1.0, 0, -1]) + m2 * g * g * np.array([1.0, 2, 1])
    states, biquad = state or [None] * len(x), (b / poles[0], poles[1:] / poles[0])
    rows = [iir(x[i], *biquad, state=each, return_state=True) for i, each in enumerate(states)]
    return stack([y for y, _ in rows]), [last for _, last in rows]


def smooth(x: Any, attack: Any, release: Any, *, state: Any, return_state: bool) -> tuple[Any, Any]:
    """Once it has run, `smooth` is a time-varying one-pole filter."""
    x0, attack0, release0, state0 = map(value_of, (x, attack, release, state))
    y = allpole.smooth(x0, attack0, release0, state=state0)
    if not _parameters(x, attack, release, state):
        return y, y[-1:]
    rise = x0 - np.concatenate([state0, y[:-1]])
    c = np.where(rise < 0, attack0, release0)
    drive = _chain(y, (x, c), (attack, np.minimum(rise, 0)), (release, np.maximum(rise, 0)))
    parameters = _parameters(drive, state)
    dx, dstate = jacobian(drive, parameters), jacobian(state, parameters)
    output = Dual(y, _by(parameters, allpole.forward(dx, (c - 1)[:, None], state=dstate)))
    return output, output[-1:]


def cascade(sections: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Multiply constant filters, as `design.cascade` does."""
    b = a = one = np.ones(1)
    for zeros, poles in sections:
        b, a = _convolve(b, zeros), a if poles is None else _convolve(a, concat([one, poles]))
    return b, a[1:]


def _convolve(x: Any, y: Any) -> Any:
    x0, y0 = value_of(x), value_of(y)
    by_x, by_y = _linear(lambda u: np.convolve(u, y0), x), _linear(lambda v: np.convolve(x0, v), y)
    return _chain(value_of(by_x), (by_x, None), (by_y, None))


def _by(parameters: list[Hashable], rows: np.ndarray) -> Slopes:
    return dict(zip(parameters, rows, strict=True))


def _accumulate(total: Slopes, terms: Slopes) -> None:
    for parameter, term in terms.items():
        total[parameter] = total[parameter] + term if parameter in total else term
