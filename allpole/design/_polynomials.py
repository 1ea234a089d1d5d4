"""Products and values of transfer functions."""

import math
from collections.abc import Iterable
from functools import partial, reduce

import array_api_compat
import numpy as np

from allpole._errors import ArgumentError
from allpole._operands import (
    Namespace,
    as_operands,
    check_coefficient_axis,
    check_sample_rate,
    common_shape,
    pad_last_axis,
)
from allpole.protocol import Array


def cascade(sections: Iterable[tuple[Array | None, Array | None]]) -> tuple[Array, Array]:
    """Multiply filters in series into one filter, row by row.

    Parameters
    ----------
    sections : iterable of (b, a)
        Shapes `(..., K + 1)` and `(..., M)`, of any orders. None stands for no zeros or no poles.
        For sections stacked on a first axis, pass `zip(b, a)`.

    Returns
    -------
    b, a : array
        The product, whose orders are the sums of the sections' orders.

    Notes
    -----
    One long filter is far more sensitive to rounding than its sections: prefer float64. It equals
    the sections run one after another only while the coefficients are constant.
    """
    named = {}
    for index, section in enumerate(sections):
        if not isinstance(section, tuple | list) or len(section) != 2:
            raise ArgumentError(
                f"sections[{index}] is not a pair (b, a); pass [(b1, a1), (b2, a2), ...]"
            )
        named |= _name_section(*section, suffix=f" of sections[{index}]")
    if not named:
        raise ArgumentError("sections is empty; pass at least one pair (b, a)")
    xp, arrays = as_operands(real=False, **named)
    _check_sections(dict(zip(named, arrays, strict=True)))
    multiply = partial(_multiply, xp)
    b = reduce(multiply, arrays[2::2], 1 * arrays[0])
    a = reduce(multiply, [pad_last_axis(xp, a, 1, 0, fill=1) for a in arrays[1::2]])
    return b, a[..., 1:]


def frequency_response(
    b: Array | None, a: Array | None, frequency_hz: Array, *, sample_rate: float
) -> Array:
    """Return the complex response of each row, as if that row were held for ever.

    Parameters
    ----------
    b : array, shape (..., K + 1), or None for no zeros
    a : array, shape (..., M), or None for no poles
    frequency_hz : array, shape (F,), or a scalar
        The frequencies, shared by all rows.
    sample_rate : float
        In hertz.

    Returns
    -------
    array, shape (..., F), or (...) for a scalar frequency
    """
    as_operands(frequency_hz=frequency_hz, real=True)
    xp, (b, a, frequency_hz) = as_operands(
        real=False, **_name_section(b, a), frequency_hz=frequency_hz
    )
    _check_sections({"b": b, "a": a})
    if frequency_hz.ndim > 1:
        raise ArgumentError(
            f"frequency_hz has shape {tuple(frequency_hz.shape)}, but all rows share it; "
            "pass a scalar or one axis"
        )
    angle = xp.reshape(frequency_hz, (-1,)) * (2 * math.pi / check_sample_rate(sample_rate))
    denominator = pad_last_axis(xp, a, 1, 0, fill=1)
    response = _evaluate(xp, b, angle) / _evaluate(xp, denominator, angle)
    return response if frequency_hz.ndim else response[..., 0]


def _name_section(b: Array | None, a: Array | None, suffix: str = "") -> dict[str, Array]:
    # The stand-ins are float32, so that they widen nothing.
    return {
        f"b{suffix}": np.ones(1, np.float32) if b is None else b,
        f"a{suffix}": np.ones(0, np.float32) if a is None else a,
    }


def _check_sections(arrays: dict[str, Array]) -> None:
    for name, array in arrays.items():
        check_coefficient_axis(name, array)
        if name.startswith("b") and array.shape[-1] == 0:
            raise ArgumentError(f"{name} has no coefficients; pass [1] or None for no zeros")
    shapes = {name: array.shape[:-1] for name, array in arrays.items()}
    common_shape("batch and row axes", shapes)


def _multiply(xp: Namespace, left: Array, right: Array) -> Array:
    short, long = sorted((left, right), key=lambda polynomial: polynomial.shape[-1])
    degree = short.shape[-1] - 1
    return sum(
        short[..., lag : lag + 1] * pad_last_axis(xp, long, lag, degree - lag)
        for lag in range(degree + 1)
    )


def _evaluate(xp: Namespace, polynomial: Array, angle: Array) -> Array:
    lags = xp.arange(polynomial.shape[-1], device=array_api_compat.device(angle))
    powers = xp.exp(-1j * xp.astype(lags, angle.dtype)[:, None] * angle)
    return xp.astype(polynomial, powers.dtype, copy=False) @ powers
