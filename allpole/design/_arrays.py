"""What the designs ask of an array, so as to spend less on it."""

from collections.abc import Sequence

import numpy as np

from allpole._core.arrays import library_of, namespace
from allpole._dispatch import view_on_host
from allpole.protocol import Array


def cpu_views(*values: Array) -> list[np.ndarray]:
    """Return real CPU tensors of one working type, and any plain numbers, as NumPy's arrays.

    The list is empty for all else, and for tensors that are empty, traced or mapped.
    """
    views: list[Array] = []
    dtype = None
    for value in values:
        if type(value) not in (int, float):
            if library_of(value) != "torch" or not value.is_floating_point():
                return []
            value = view_on_host(value) if value.dtype.itemsize >= 4 else None
            if value is None or not value.size or (dtype is not None and value.dtype != dtype):
                return []
            dtype = value.dtype
        views.append(value)
    return [] if dtype is None else [np.asarray(view, dtype) for view in views]


def as_tensor(values: Array) -> Array:
    """Lend a NumPy array of our own to Torch, for one of its functions."""
    return namespace("torch").from_numpy(np.asarray(values))


def columns(array: Array) -> Sequence[Array]:
    """Split along the last axis. Slices of a tensor would each get a gradient of its whole size."""
    if library_of(array) == "torch":
        return array.unbind(-1)
    return [array[..., index] for index in range(array.shape[-1])]
