"""Brings a call's arrays to one library, one device and one number type.

Torch and CuPy are looked up in `sys.modules`: whoever passes their arrays has imported them.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from allpole._core.devices import has_float64, send
from allpole._errors import ArgumentError, ArgumentTypeError

Array: TypeAlias = Any
"""A NumPy array, a CuPy array, a Torch tensor or a plugin's own array."""

# A working type is two flags, so promotion is a bitwise or.
_DOUBLE, _COMPLEX = 1, 2
_TYPE_NAMES = ("float32", "float64", "complex64", "complex128")
_WORKING_NUMPY_TYPES = frozenset(map(np.dtype, _TYPE_NAMES))

_Function = TypeVar("_Function", bound=Callable[..., Any])


def library_of(value: object) -> str:
    """Return "torch", "cupy", or "numpy" for everything else."""
    if type(value) is np.ndarray:
        return "numpy"
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):
        return "torch"
    cupy = sys.modules.get("cupy")
    return "cupy" if cupy is not None and isinstance(value, cupy.ndarray) else "numpy"


def on_own_device(function: _Function) -> _Function:
    """Run a function on the device of its CuPy arguments. CuPy alone would use the current one."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for value in (*arguments, *options.values()) if "cupy" in sys.modules else ():
            if library_of(value) == "cupy":
                with value.device:
                    return function(*arguments, **options)
        return function(*arguments, **options)

    return cast(_Function, call)


def unify(names: Sequence[str], values: Sequence[Any]) -> tuple[str, Sequence[Array]]:
    """Return the library that the call belongs to, and the values as its arrays of one type.

    None stays None. A Python number adopts the type of the arrays, as it does in NumPy.
    On a device that has no float64, lists and integers give single precision.
    """
    if type(values[0]) is np.ndarray:
        if are_unified_arrays(values):
            return "numpy", values
    elif _are_unified_tensors(values):
        return "torch", values
    libraries = [library_of(value) for value in values]
    if "torch" in libraries:
        if "cupy" in libraries:
            raise ArgumentTypeError(
                f"{names[libraries.index('cupy')]} is a CuPy array but "
                f"{names[libraries.index('torch')]} is a Torch tensor; expected one library. "
                "Convert it with torch.from_dlpack."
            )
        library = "torch"
    else:
        library = "cupy" if "cupy" in libraries else "numpy"

    arrays, flags, device, device_owner = [], 0, None, ""
    for name, value, own_library in zip(names, values, libraries, strict=True):
        if own_library != "numpy":
            if device is None:
                device, device_owner = value.device, name
            elif value.device != device:
                raise ArgumentError(
                    f"{name} is on {value.device} but {device_owner} is on {device}; "
                    "expected one device. Move one of them."
                )
        elif value is not None and type(value) not in (int, float):
            value = _as_numpy(name, value)
            if library == "torch" and namespace(library).compiler.is_dynamo_compiling():
                # The compiler cannot read an array's dtype.
                value = namespace(library).as_tensor(value)
        if value is not None and type(value) not in (int, float):
            flags |= _type_flags(name, value.dtype)
        arrays.append(value)
    if flags & _DOUBLE and not has_float64(device):
        _refuse_doubles(names, values, device)
        flags &= _COMPLEX
    return library, [_convert(array, library, _TYPE_NAMES[flags], device) for array in arrays]


def _refuse_doubles(names: Sequence[str], values: Sequence[Any], device: Any) -> None:
    """Rounding can make a filter unstable, so an array that was made double is never rounded."""
    for name, value in zip(names, values, strict=True):
        is_inexact = isinstance(value, np.ndarray) and value.dtype.kind in "fc"
        if is_inexact and _type_flags(name, value.dtype) & _DOUBLE:
            raise ArgumentTypeError(
                f"{name} has the type {value.dtype}, but {device} has no double precision. "
                "Convert it to single precision, or move the tensors to the CPU."
            )


def are_unified_arrays(values: Sequence[Any]) -> bool:
    """Spot the usual NumPy call early: short blocks spend most of their time on arguments."""
    dtype = None
    for value in values:
        if type(value) is np.ndarray and (dtype is None or value.dtype is dtype):
            dtype = value.dtype
        elif value is not None:
            return False
    return dtype in _WORKING_NUMPY_TYPES


def _are_unified_tensors(values: Sequence[Any]) -> bool:
    torch, first = sys.modules.get("torch"), values[0]
    if torch is None or not isinstance(first, torch.Tensor):
        return False
    dtype, device = first.dtype, first.device
    for value in values[1:]:
        if value is not None and not (
            isinstance(value, torch.Tensor) and value.dtype == dtype and value.device == device
        ):
            return False
    return dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _as_numpy(name: str, value: object) -> np.ndarray:
    try:
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ArgumentError(
            f"{name} is a {type(value).__name__} that does not form an array ({error}); "
            "expected numbers in rows of equal length. Stack them into one array or tensor."
        ) from error


def _type_flags(name: str, dtype: Any) -> int:
    if hasattr(dtype, "is_floating_point"):
        kind = "c" if dtype.is_complex else "f" if dtype.is_floating_point else "i"
    else:
        kind = dtype.kind
    if kind in "biu":
        return _DOUBLE
    if kind == "f" and dtype.itemsize <= 8:
        return _DOUBLE if dtype.itemsize == 8 else 0
    if kind == "c" and dtype.itemsize <= 16:
        return _COMPLEX | (_DOUBLE if dtype.itemsize == 16 else 0)
    raise ArgumentTypeError(
        f"{name} has the type {dtype}; expected integers, or real or complex numbers of at most "
        "double precision. Convert it to float64."
    )


def _convert(value: Any, library: str, type_name: str, device: Any) -> Array:
    if value is None or library == "numpy":
        return None if value is None else np.asarray(value, type_name)
    return send(value, device, getattr(namespace(library), type_name))


def filled(library: str, like: Array, shape: tuple[int, ...], value: float = 0) -> Array:
    """Return a constant array with the type and device of `like`."""
    if library == "numpy":
        return np.full(shape, value, like.dtype) if value else np.zeros(shape, like.dtype)
    if library == "torch":
        return sys.modules["torch"].full(shape, value, dtype=like.dtype, device=like.device)
    with like.device:
        return sys.modules["cupy"].full(shape, value, like.dtype)


def namespace(library: str) -> Any:
    """The library's module. All three agree on `concatenate`, `flip` and `broadcast_to`."""
    return sys.modules[library]


def is_complex(array: Array) -> bool:
    return bool(_type_flags("", array.dtype) & _COMPLEX)
