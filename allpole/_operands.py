"""Operands for code that is written once over the array API."""

import math
from numbers import Real
from typing import Any

import array_api_compat
import numpy as np

from allpole._errors import ArgumentError, ArgumentTypeError

Array = Any
Namespace = Any


def as_operands(*, real: bool = False, **values: Any) -> tuple[Namespace, list[Array]]:
    """Return a namespace, and `values` as its arrays, of one floating type on one device.

    Tensors win over CuPy arrays, and those over NumPy's. Numbers and lists take the precision of
    the arrays beside them, or float64. Integers become float64, and half types float32.
    """
    arrays = {name: _as_array(name, value) for name, value in values.items()}
    leader = max(arrays.values(), key=_precedence)
    xp = array_api_compat.array_namespace(leader)
    device = array_api_compat.device(leader)

    precisions, any_complex = set(), False
    for name, array in arrays.items():
        if _precedence(array) < _precedence(leader):
            if isinstance(array, np.ndarray):
                # Torch refuses reversed and byte-swapped arrays, and warns of read-only ones.
                array = array.astype(array.dtype.newbyteorder("="), order="C")
            arrays[name] = array = xp.asarray(array, device=device)
        elif array_api_compat.device(array) != device:
            raise ArgumentError(
                f"{name} is on {array_api_compat.device(array)}, but another argument is on "
                f"{device}; move them to one device"
            )
        is_complex = xp.isdtype(array.dtype, "complex floating")
        if is_complex and real:
            raise ArgumentTypeError(f"{name} is complex, but must be real; pass its real part")
        any_complex |= is_complex
        if not isinstance(values[name], int | float | complex | list | tuple):
            is_float = is_complex or xp.isdtype(array.dtype, "real floating")
            precisions.add(xp.finfo(array.dtype).bits if is_float else 64)

    if max(precisions, default=64) <= 32:
        dtype = xp.complex64 if any_complex else xp.float32
    else:
        dtype = xp.complex128 if any_complex else xp.float64
    return xp, [xp.astype(array, dtype, copy=False) for array in arrays.values()]


def _as_array(name: str, value: Any) -> Array:
    if array_api_compat.is_torch_array(value) or array_api_compat.is_cupy_array(value):
        return value
    if isinstance(value, list | tuple) and any(map(array_api_compat.is_torch_array, value)):
        raise ArgumentTypeError(
            f"{name} is a list of tensors, which would lose their gradients; "
            "join them with torch.stack"
        )
    expected = f"{name} must be a number, or a rectangular list, array or tensor of numbers"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ArgumentTypeError(f"{expected}: {error}") from error
    if array.dtype.kind not in "biufc":
        raise ArgumentTypeError(f"{expected}, but is a {type(value).__name__} of {array.dtype}")
    return array


def _precedence(array: Array) -> int:
    if array_api_compat.is_torch_array(array):
        return 2
    return 1 if array_api_compat.is_cupy_array(array) else 0


def common_shape(what: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the named shapes. `what` describes them in the error, such as "batch shapes"."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ArgumentError(
            f"the {what} do not broadcast: {listed}; give each axis one size, or size 1"
        ) from None


def check_coefficient_axis(name: str, array: Array) -> None:
    """Refuse a scalar where coefficients should lie along the last axis."""
    if array.ndim == 0:
        raise ArgumentError(
            f"{name} is a scalar, but needs its coefficients on a last axis; pass [{name}]"
        )


def check_sample_rate(sample_rate: float) -> float:
    """Return a positive, finite rate as a Python float, which never widens an array's type."""
    if not isinstance(sample_rate, Real) or not 0 < sample_rate < math.inf:
        raise ArgumentError(f"sample_rate is {sample_rate!r}; pass a positive number of hertz")
    return float(sample_rate)


def check_range(name: str, values: Array, is_outside: Array, expected: str) -> None:
    """Refuse NumPy values outside their range.

    Other arrays are not read, since that would stall a GPU and fail under `torch.func.vmap`.
    The caller clamps those.
    """
    if array_api_compat.is_numpy_array(values) and np.any(is_outside):
        first = np.asarray(values)[np.asarray(is_outside)].flat[0]
        raise ArgumentError(f"{name} holds {first:g}, but must be {expected}")


def clamp(xp: Namespace, values: Array, low: float, high: float = math.inf) -> Array:
    """Clamp without writing in place, so that every transform applies. NaN stays NaN."""
    return xp.where(values < low, low, xp.where(values > high, high, values))


def pad_last_axis(xp: Namespace, array: Array, before: int, after: int, fill: float = 0) -> Array:
    """Add `before` and `after` entries of `fill` to the ends of the last axis."""
    device = array_api_compat.device(array)
    head, tail = (
        xp.full((*array.shape[:-1], count), fill, dtype=array.dtype, device=device)
        for count in (before, after)
    )
    return xp.concat([head, array, tail], axis=-1)
