"""Hands tensors to a kernel backend, with no copy where the two share a device."""

import functools
import warnings
from typing import Any

import numpy as np
import torch

from allpole import _registry
from allpole.protocol import Backend, UnavailableError
from allpole_backends.torch._slots import Filter, Gradients, Inputs


def choose(argument: str | None, like: torch.Tensor) -> str:
    """Return the name of the backend that computes for tensors on the device of `like`."""
    name, source = _registry.choose(argument)
    if name not in (_registry.AUTO, "torch"):
        _registry.load(name, source)
        return name
    return _registry.automatic_cpu_name() if like.is_cpu else _automatic_name(like.device.type)


@functools.cache
def _automatic_name(device_type: str) -> str:
    reason = "allpole has no kernel for it"
    if device_type == "cuda":
        try:
            _registry.load("cupy", "default")
        except UnavailableError as error:
            reason = str(error)
        else:
            return "cupy"
    warnings.warn(
        f"tensors on the device {device_type} are copied to the CPU, filtered there and copied "
        f"back: {reason}",
        RuntimeWarning,
        stacklevel=2,
    )
    return _registry.automatic_cpu_name()


def run(spec: Filter, inputs: Inputs) -> torch.Tensor:
    """Compute a filter outside autograd, on the backend that `spec` names."""
    like = inputs[0]
    route, on_host = _route(spec.kernel, like)
    return _tensor(spec.run(route, as_arrays(inputs)), like) if on_host else spec.run(route, inputs)


def prepare(spec: Filter, like: torch.Tensor, shapes: Any) -> Any:
    dtype = np.dtype(str(like.dtype).removeprefix("torch."))
    return _registry.load(str(spec.kernel))._prepare(dtype, shapes, spec.timing)


def run_adjoint(
    spec: Filter, grad_y: torch.Tensor, inputs: Inputs, y: torch.Tensor, want_b: bool, want_a: bool
) -> Gradients:
    route, on_host = _route(spec.kernel, y)
    if not on_host:
        return spec.run_adjoint(route, grad_y, inputs, y, want_b, want_a)
    grad_array, y_array, *arrays = as_arrays((grad_y, y, *inputs))
    gradients = spec.run_adjoint(route, grad_array, arrays, y_array, want_b, want_a)
    return tuple([None if array is None else _tensor(array, y) for array in gradients])


def _route(kernel: Any, like: torch.Tensor) -> tuple[Any, bool]:
    """Return the backend, and whether it takes NumPy arrays in place of the tensors."""
    backend: Backend = _registry.load(kernel)
    if backend.library == "torch":
        return backend, False
    if backend.library == "cupy" and like.is_cuda:
        from allpole_backends.torch.cuda import OnDevice

        return OnDevice(backend), False
    return _registry.taking("numpy", backend.with_thread_limit(torch.get_num_threads())), True


def as_arrays(tensors: Inputs) -> list[Any]:
    try:
        return [None if tensor is None else tensor.numpy() for tensor in tensors]
    except (RuntimeError, TypeError):  # On another device, lazily conjugated, or in a graph.
        return [None if tensor is None else tensor.numpy(force=True) for tensor in tensors]


def _tensor(array: Any, like: torch.Tensor) -> torch.Tensor:
    # A view may have negative strides, which Torch refuses.
    tensor = torch.from_numpy(array.copy() if isinstance(array.base, np.ndarray) else array)
    return tensor if like.is_cpu else tensor.to(like.device)
