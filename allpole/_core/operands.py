"""Operands for code that is written once over the array API."""

import math
import operator
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from allpole._core.arrays import Array, is_complex, library_of, namespace, unify
from allpole._core.timing import Timing
from allpole._errors import ArgumentError, ArgumentTypeError, NotWholeError

Namespace: TypeAlias = Any


def as_operands(*, real: bool = False, **values: Any) -> tuple[Namespace, Sequence[Array]]:
    """Return a namespace, and `values` as its arrays, promoted as the filters' arguments are."""
    for name, value in values.items():
        if value is None:
            raise ArgumentTypeError(f"{name} is None; pass a number, list, array or tensor")
        if real:
            check_real(name, value)
    operands = list(values.values())
    if all(type(value) in (int, float) for value in operands):
        operands = [np.float64(value) for value in operands]
    _, arrays = unify(list(values), operands)
    return namespace_of(arrays[0]), arrays


def as_real_type(array: Array, dtype: Any) -> Array:
    """Convert to float32 or float64, as NumPy or Torch names them. Torch's types give a tensor."""
    name = getattr(dtype, "__name__", str(dtype))
    if name.removeprefix("torch.") not in ("float32", "float64", "float"):
        raise ArgumentTypeError(f"dtype is {name}; pass float32 or float64, of NumPy or of Torch")
    if name.startswith("torch.") and library_of(array) != "torch":
        array = namespace("torch").as_tensor(array.copy())
    xp = namespace_of(array)
    return xp.astype(array, getattr(xp, "float32" if name.endswith("32") else "float64"))


def on_host(array: Array) -> np.ndarray:
    """Return any library's array as NumPy's, outside autograd.

    A tensor is copied, since a NumPy view would forbid its owner to resize it.
    """
    library = library_of(array)
    if library == "torch":
        return array.detach().to("cpu", copy=True).numpy(force=True)
    return array.get() if library == "cupy" else array


def namespace_of(array: Array) -> Namespace:
    """Stands in for `array_namespace`, whose cache draws a warning from `torch.compile`."""
    library = library_of(array)
    if library == "torch":
        from array_api_compat import torch as xp
    elif library == "cupy":
        from array_api_compat import cupy as xp
    else:
        from array_api_compat import numpy as xp
    return xp


def check_real(name: str, value: Any) -> None:
    if value is None or type(value) in (int, float):
        return
    if is_complex(unify([name], [value])[1][0]):
        raise ArgumentTypeError(f"{name} is complex, but must be real; pass its real part")


def common_shape(what: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the named shapes. `what` describes them in the error, such as "batch shapes"."""
    # Torch 2.6 cannot trace `np.broadcast_shapes`.
    sizes = [1] * max([0, *map(len, shapes.values())])
    for shape in shapes.values():
        for axis in range(-len(shape), 0):
            if sizes[axis] == 1:
                sizes[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != sizes[axis]:
                listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
                raise ArgumentError(
                    f"the {what} do not broadcast: {listed}; give each axis one size, or size 1"
                )
    return tuple(sizes)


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


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, such as a count of samples, as a Python integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise NotWholeError(f"{name} is {value!r}, but must be a whole number, at least {least}")
    if value < least:
        raise ArgumentError(f"{name} is {value}; expected at least {least}. Raise it.")
    return operator.index(value)


def check_range(name: str, values: Array, is_outside: Array, expected: str) -> None:
    """Refuse NumPy values outside their range.

    Other arrays are not read, since that would stall a GPU and fail under `torch.func.vmap`.
    The caller clamps those.
    """
    if library_of(values) == "numpy" and np.any(is_outside):
        first = np.asarray(values)[np.asarray(is_outside)].flat[0]
        raise ArgumentError(f"{name} holds {first:g}, but must be {expected}")


def clamp(xp: Namespace, values: Array, low: float, high: float = math.inf) -> Array:
    """Clamp without writing in place, so that every transform applies. NaN stays NaN."""
    return xp.where(values < low, low, xp.where(values > high, high, values))


def lerp(xp: Namespace, start: Array, end: Array, weight: Array) -> Array:
    """Go the share `weight` of the way from `start` to `end`. Torch does it in one pass."""
    if library_of(start) == "torch":
        return xp.lerp(start, end, weight.to(start.dtype))
    return (1 - weight) * start + weight * end


def pad_last_axis(xp: Namespace, array: Array, before: int, after: int, fill: float = 0) -> Array:
    """Add `before` and `after` entries of `fill` to the ends of the last axis."""
    head, tail = (
        xp.full((*array.shape[:-1], count), fill, dtype=array.dtype, device=array.device)
        for count in (before, after)
    )
    return xp.concat([head, array, tail], axis=-1)


def rows_at(coefficients: Array, samples: Array, timing: Timing) -> Array:
    """`Timing.row_at` for many samples: `(..., rows, M)` becomes `(..., len(samples), M)`."""
    xp = namespace_of(coefficients)
    index, last = samples // timing.hop, coefficients.shape[-2] - 1
    rows = coefficients[..., index.clip(max=last), :]
    if not timing.linear:
        return rows
    following = coefficients[..., (index + 1).clip(max=last), :]
    weight = xp.astype(samples % timing.hop, rows.dtype) / timing.hop
    return rows + weight[:, None] * (following - rows)
