"""Finds the backend for a call's arrays. No other module knows of the Torch wrapper.

`library` names the arrays' library, and `argument` is the caller's `backend` argument.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from allpole import _registry
from allpole._core.arrays import library_of
from allpole.protocol import Array, Backend


def wrapper() -> ModuleType:
    import allpole_backends.torch

    return allpole_backends.torch


def choose(argument: str | None, library: str, arrays: Sequence[Array]) -> str | None:
    """Name the backend that computes. None means traced tensors, whose graph chooses later."""
    if library == "torch":
        return wrapper().choose_now(argument, arrays)
    device = ("cpu", None) if library == "numpy" else ("cuda", arrays[0].device.id)
    return _registry.choose_for(argument, *device)


def backend_for(argument: str | None, library: str, arrays: Sequence[Array] = ()) -> Backend:
    """Return the chosen backend, made to take these arrays."""
    if library == "torch":
        return wrapper().TorchBackend(argument)
    return _registry.taking(library, _registry.load(str(choose(argument, library, arrays))))


def run(method: str, argument: str | None, library: str, *arguments: Any) -> Any:
    """Call a protocol method on the chosen backend. Arrays of `library` go in and come out."""
    if library == "torch":
        return wrapper().run(argument, method, arguments)
    return getattr(backend_for(argument, library, arguments), method)(*arguments)


def view_on_host(value: Any) -> np.ndarray | None:
    """Return the values as NumPy's, or None if that would wait for a device or break a graph."""
    library = library_of(value)
    if library == "torch":
        return wrapper().view_on_host(value)
    return np.asarray(value) if library == "numpy" else None


def is_eager() -> bool:
    """Tell whether Torch is running the code as it stands, and not tracing it."""
    return wrapper().is_eager()


def is_transforming() -> bool:
    """Tell whether a `torch.func` transform or forward-mode differentiation is under way."""
    return wrapper().transforming()
