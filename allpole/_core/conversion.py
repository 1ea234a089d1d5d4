"""Lets a backend serve NumPy or CuPy arrays that are not its own kind."""

import sys
from functools import partial
from typing import Any


class Converting:
    """Has the backend's methods, and converts their arguments and results through the host."""

    def __init__(self, backend: Any, on_cuda: bool) -> None:
        self._backend, self._on_cuda = backend, on_cuda

    def __getattr__(self, method: str) -> Any:
        return partial(self._call, method)

    def _call(self, method: str, *arguments: Any) -> Any:
        result = getattr(self._backend, method)(*map(self._send, arguments))
        fetch = partial(self._fetch, arguments[0])
        return tuple(map(fetch, result)) if isinstance(result, tuple) else fetch(result)

    def _send(self, value: Any) -> Any:
        if not hasattr(value, "shape"):
            return value
        return self._backend.from_numpy(value.get() if self._on_cuda else value)

    def _fetch(self, like: Any, array: Any) -> Any:
        if array is None or not self._on_cuda:
            return None if array is None else self._backend.to_numpy(array)
        with like.device:
            return sys.modules["cupy"].asarray(self._backend.to_numpy(array))
