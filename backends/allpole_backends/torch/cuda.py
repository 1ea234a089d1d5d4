"""Runs the CuPy backend on CUDA tensors, in place and on Torch's current stream.

CuPy is lent the tensors' memory and allocates from Torch. Both libraries then use one stream, which
orders every use and reuse of that memory, so nothing has to wait.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np
import torch

from allpole.protocol import Array

_TORCH_TYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128")
}
_NUMPY_TYPES = {torch_type: numpy_type for numpy_type, torch_type in _TORCH_TYPES.items()}


class _TorchMemory(cupy.cuda.UnownedMemory):
    """Keeps a Torch storage alive for CuPy, and gives it back to make a tensor of a result."""

    def __init__(self, storage: torch.UntypedStorage, device: torch.device) -> None:
        super().__init__(storage.data_ptr(), storage.nbytes(), storage, device.index)
        self.storage = storage


class _TorchStream:
    """Torch's current stream, with the CUDA stream protocol that it lacks before Torch 2.10."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.current_stream(device)

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._stream.cuda_stream  # The protocol's version, and the handle.


class OnDevice:
    """Has the CuPy backend's methods, but takes and returns CUDA tensors."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._backend, name)
        return lambda *arguments: call_on_device(method, arguments[0].device, arguments)


def call_on_device(
    method: Callable[..., Any], device: torch.device, arguments: Sequence[Any]
) -> Any:
    """Call a protocol method of the CuPy backend with tensors on `device`, and return tensors."""
    with (
        cupy.cuda.Device(device.index),
        cupy.cuda.Stream.from_external(_TorchStream(device)),
        cupy.cuda.using_allocator(functools.partial(_allocate, device)),
    ):
        result = method(
            *(_to_cupy(v, device) if isinstance(v, torch.Tensor) else v for v in arguments)
        )
    if isinstance(result, tuple):
        return tuple(None if array is None else _to_torch(array) for array in result)
    return _to_torch(result)


def _allocate(device: torch.device, size_bytes: int) -> Any:
    storage = torch.empty(size_bytes, dtype=torch.uint8, device=device).untyped_storage()
    return cupy.cuda.MemoryPointer(_TorchMemory(storage, device), 0)


def _to_cupy(tensor: torch.Tensor, device: torch.device) -> Array:
    # Three kinds of tensor do not hold their values in memory: lazy conjugates, lazy negations,
    # and the zeros with no storage that forward mode makes.
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if not tensor.data_ptr():
        tensor = torch.zeros(tensor.shape, dtype=tensor.dtype, device=device)
    size = tensor.element_size()
    memory = _TorchMemory(tensor.untyped_storage(), device)
    pointer = cupy.cuda.MemoryPointer(memory, tensor.storage_offset() * size)
    strides = tuple(stride * size for stride in tensor.stride())
    return cupy.ndarray(tuple(tensor.shape), _NUMPY_TYPES[tensor.dtype], pointer, strides)


def _to_torch(array: Array) -> torch.Tensor:
    """Results are never views, which autograd would forbid the caller to change in place."""
    memory, size = array.data.mem, array.itemsize
    tensor = torch.empty(0, dtype=_TORCH_TYPES[array.dtype], device=memory.storage.device)
    if array.size == 0:
        return tensor.new_empty(array.shape)
    strides = [stride // size for stride in array.strides]
    return tensor.set_(memory.storage, (array.data.ptr - memory.ptr) // size, array.shape, strides)
