"""Hands tensors to a kernel backend, with no copy where the two share a device."""

import functools
import warnings
from typing import Any

import torch

from allpole import UnavailableError, _registry


def choose(argument: str | None, like: torch.Tensor) -> str:
    """Return the name of the backend that computes for tensors on the device of `like`."""
    name, source = _registry.choose(argument)
    if name not in (_registry.AUTO, "torch"):
        _registry.load(name, source)
        return name
    return _registry.automatic_name(False) if like.is_cpu else _automatic_name(like.device.type)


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
    return _registry.automatic_name(False)


def call(kernel: str, method: str, *arguments: Any) -> Any:
    """Call a protocol method of the backend named `kernel`, outside autograd."""
    backend, first = _registry.load(kernel), arguments[0]
    if backend.library == "torch":
        return getattr(backend, method)(*arguments)
    if backend.library == "cupy" and first.is_cuda:
        from allpole_backends.torch.cuda import call_on_device

        detached = [v.detach() if isinstance(v, torch.Tensor) else v for v in arguments]
        return call_on_device(getattr(backend, method), first.device, tuple(detached))

    arrays = [v.numpy(force=True) if isinstance(v, torch.Tensor) else v for v in arguments]
    limited = backend.with_thread_limit(torch.get_num_threads())
    result = _registry.call(limited, method, "numpy", arrays)
    if isinstance(result, tuple):
        return tuple([None if array is None else _tensor(array, first) for array in result])
    return _tensor(result, first)


def _tensor(array: Any, like: torch.Tensor) -> torch.Tensor:
    # A view may have negative strides, which Torch refuses.
    tensor = torch.from_numpy(array if array.base is None else array.copy())
    return tensor if like.is_cpu else tensor.to(like.device)
