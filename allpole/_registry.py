"""Finds the backends, chooses one by name, and loads it."""

import functools
import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, cast

from allpole._conversion import Converting
from allpole._core.extras import explain_import_failure
from allpole._errors import ArgumentError, ArgumentTypeError, UnavailableError
from allpole.protocol import Backend

_ENVIRONMENT_VARIABLE = "ALLPOLE_BACKEND"
_STORED_NAME = os.fsencode(_ENVIRONMENT_VARIABLE) if os.name == "posix" else _ENVIRONMENT_VARIABLE
_UNKNOWN = (_STORED_NAME,)
_ENTRY_POINT_GROUP = "allpole.backends"
AUTO = "auto"
_BUILT_IN = {
    "numpy": "allpole_backends.numpy:NumpyBackend",
    "numba": "allpole_backends.numba:NumbaBackend",
    "cupy": "allpole_backends.cupy:CupyBackend",
    "torch": "allpole_backends.torch:TorchBackend",
}

_ready: dict[str, Backend] = {}
_context_choice: ContextVar[str | None] = ContextVar("allpole_backend", default=None)


class BackendStatus(NamedTuple):
    """Whether a backend can run here; if not, `reason` says why and what to do."""

    name: str
    available: bool
    reason: str | None


def list_backends() -> list[BackendStatus]:
    """Return `(name, available, reason)` for every backend, plugins included.

    This imports each backend's packages, which can take a few seconds.
    """
    reasons = {name: _start(name) for name in _known_names()}
    return [BackendStatus(name, reason is None, reason) for name, reason in reasons.items()]


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the backend inside a `with` block, for this thread or task alone.

    A `backend=` argument overrides it, and it overrides `ALLPOLE_BACKEND`.

    Examples
    --------
    >>> with allpole.use_backend("numpy"):
    ...     y = allpole.forward([1.0, 0.0], [-0.5])
    """
    name = _normalise(name, "use_backend")
    if name != AUTO:
        load(name, "use_backend")
    token = _context_choice.set(name)
    try:
        yield
    finally:
        _context_choice.reset(token)


def load(name: str, source: str = "the backend argument") -> Backend:
    """Return the backend called `name`, ready to run. `source` is where the name came from."""
    if name not in _ready:
        if name not in _BUILT_IN and name not in _plugins():
            raise ArgumentError(
                f"unknown backend {name!r}, chosen by {source}; "
                f"use one of {', '.join([AUTO, *_known_names()])}."
            )
        reason = _start(name)
        if reason is not None:
            raise UnavailableError(f"backend {name!r}, chosen by {source}, cannot run: {reason}")
    return _ready[name]


def choose(argument: str | None) -> tuple[str, str]:
    """Return the name of the chosen backend, perhaps "auto", and where the choice came from."""
    if argument is not None:
        return _normalise(argument, "backend"), "the backend argument"
    name = _context_choice.get()
    if name is not None:
        return name, "use_backend"
    # `os.environ.get` takes longer over a missing name than a kernel does over a short block.
    if _STORED_NAME in getattr(os.environ, "_data", _UNKNOWN):
        name = os.environ.get(_ENVIRONMENT_VARIABLE, "").strip().lower()
    return name or AUTO, _ENVIRONMENT_VARIABLE


def resolve(argument: str | None, source: str | None = None) -> tuple[str, str]:
    """Like `choose`, for data on the CPU, but never "auto". The backend is then ready."""
    name, chosen_by = choose(argument)
    if name == AUTO:
        return automatic_name("cpu", None), "default"
    load(name, source or chosen_by)
    return name, chosen_by


def choose_for(argument: str | None, device: str, index: int | None, unless: str = AUTO) -> str:
    """Like `resolve`, for data on a kind of device. The name `unless` counts as "auto"."""
    name, source = choose(argument)
    if name in (AUTO, unless):
        return automatic_name(device, index)
    _load_for(name, source, index if device == "cuda" else None)
    return name


@functools.cache
def automatic_name(device: str, index: int | None) -> str:
    if device == "cpu":
        reason = _start("numba")
        if reason is None:
            return "numba"
        _warn(
            "allpole is using its slow NumPy backend, because the Numba backend cannot run: "
            f"{reason}"
        )
        return "numpy"
    reason = "allpole has no kernel for it"
    if device == "cuda":
        try:
            _load_for("cupy", "default", index)
            return "cupy"
        except UnavailableError as error:
            reason = str(error)
    _warn(f"arrays on {device} are copied to the CPU, filtered there and copied back: {reason}")
    return automatic_name("cpu", None)


def taking(library: str, backend: Backend) -> Backend:
    """Return the backend itself if it takes that library's arrays, or else a converting one."""
    if backend.library == library:
        return backend
    return cast(Backend, Converting(backend, library == "cupy"))


@contextmanager
def offer(name: str, backend: Backend) -> Iterator[None]:
    """Make a backend known inside a `with` block, under a name that is not in use."""
    _ready[name] = backend
    try:
        yield
    finally:
        del _ready[name]


def _load_for(name: str, source: str, cuda_index: int | None) -> None:
    backend = load(name, source)
    if cuda_index is not None and (reason := backend.device_fault(cuda_index)):
        raise UnavailableError(f"backend {name!r}, chosen by {source}, cannot run: {reason}")


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _normalise(name: object, source: str) -> str:
    if not isinstance(name, str):
        raise ArgumentTypeError(
            f'{source} was given {name!r}; expected the name of a backend, such as "numba".'
        )
    return name.strip().lower() or AUTO


def _plugins() -> dict[str, str]:
    """Map each plugin's name to its `module:class`, importing none of them."""
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    return {entry.name.lower(): entry.value for entry in entry_points(group=_ENTRY_POINT_GROUP)}


def _known_names() -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN, *sorted(_plugins()), *_ready]))


def _start(name: str) -> str | None:
    """Make a backend ready, or return the reason why it cannot run."""
    if name in _ready:
        return None
    target = _BUILT_IN.get(name) or _plugins()[name]
    module, _, attribute = target.partition(":")
    try:
        backend = getattr(importlib.import_module(module), attribute)()
        if not isinstance(backend, Backend):
            return f"{target} is not a subclass of allpole.protocol.Backend; tell its author"
        reason = backend.unavailable_reason()
    except Exception as error:
        return explain_import_failure(error)
    if reason is None:
        _ready[name] = backend
    return reason
