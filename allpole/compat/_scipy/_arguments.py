"""Takes arguments as SciPy's filters do, and brings them to allpole's layout."""

from numbers import Integral
from types import NoneType
from typing import Any

import numpy as np

from allpole._core.arrays import are_unified_arrays
from allpole._core.operands import Namespace, as_operands, check_range, namespace_of
from allpole._errors import ArgumentError, ArgumentTypeError
from allpole.compat._errors import AxisError, UnsupportedTypeError
from allpole.protocol import Array


def promote(given: dict[str, Any]) -> tuple[Namespace, list[Array]]:
    """In SciPy a Python number widens float32 to float64, and an int16 array does not."""
    if are_unified_arrays(values := list(given.values())) and NoneType not in map(type, values):
        return namespace_of(values[0]), values
    try:
        xp, arrays = as_operands(real=False, **given)
    except ArgumentTypeError as error:
        raise UnsupportedTypeError(str(error)) from None
    if isinstance(arrays[0], np.ndarray):
        originals = [np.asarray(value) for value in given.values()]
        dtype = np.result_type(*originals)
        if dtype != arrays[0].dtype and dtype.char in "fdFD":
            return xp, [original.astype(dtype) for original in originals]
    return xp, list(arrays)


def from_polynomials(b: Array, a: Array) -> tuple[Array, Array]:
    """Return `b` and `a` as `iir` takes them."""
    for name, coefficients in (("b", b), ("a", a)):
        if coefficients.ndim > 1 or 0 in coefficients.shape:
            raise ArgumentError(
                f"{name} has shape {tuple(coefficients.shape)}; expected one axis with at least "
                "one coefficient. For a batch of filters, or one that varies, use allpole.iir."
            )
    b, a = b if b.ndim else b[None], a if a.ndim else a[None]
    if type(a) is np.ndarray and a.item(0) == 1:  # Dividing takes as long as a short block.
        return b, a[1:]
    check_range("a[0]", a[:1], a[:1] == 0, "non-zero: it divides the other coefficients")
    return b / a[0], a[1:] / a[0]


def from_sos(sos: Array) -> tuple[Array, Array]:
    """Return `b` and `a` as `sections` takes them."""
    if sos.ndim not in (1, 2) or sos.shape[-1] != 6:
        raise ArgumentError(
            f"sos has shape {tuple(sos.shape)}; expected (n_sections, 6). "
            'Design the filter with output="sos".'
        )
    sos = sos.reshape(-1, 6)
    leading = sos[:, 3:4]
    if type(sos) is np.ndarray and set(sos[:, 3].tolist()) <= {1}:
        return sos[:, :3], sos[:, 4:]
    check_range("sos[:, 3]", leading, leading != 1, "all ones; divide each row by it")
    return sos[:, :3] / leading, sos[:, 4:] / leading


def check_axis(axis: int, x: Array) -> int:
    """Return the time axis, counted from the end."""
    if type(axis) is not int and not isinstance(axis, Integral):
        raise ArgumentTypeError(f"axis is {axis!r}; expected an integer, the time axis of x.")
    if not -x.ndim <= axis < x.ndim:
        raise AxisError(
            f"axis is {axis}, but x has shape {tuple(x.shape)}; expected one of its axes. "
            "Name the one that is time."
        )
    return int(axis) % x.ndim - x.ndim


def swap_time(xp: Namespace, array: Array, axis: int) -> Array:
    """Exchange the time axis and the last. `torch.vmap` has no rule for `moveaxis`."""
    if axis == -1:
        return array
    axes = list(range(array.ndim))
    axes[axis], axes[-1] = axes[-1], axes[axis]
    return xp.permute_dims(array, tuple(axes))
