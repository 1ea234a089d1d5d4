"""Hands tensors to a kernel backend, with no copy where the two share a device."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from allpole import _registry
from allpole.protocol import (
    ArgumentError,
    Array,
    Backend,
    FilterName,
    Inputs,
    Plan,
    Signature,
    Timing,
)
from allpole_backends.torch._modes import is_eager, readable, transforming

Gradients = tuple[Array, Array, Array, Array]


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: str
    timing: Timing
    kernel: str | None

    def plan(self, inputs: Inputs) -> "KernelCall":
        signature = Signature.of(cast(FilterName, self.method), inputs, self.timing)
        return KernelCall(choose(self.kernel, inputs[0]), signature, inputs[0])


def choose(argument: str | None, like: Tensor) -> str:
    """Return the name of the backend that computes for tensors on the device of `like`."""
    if like.is_cpu:
        return _registry.choose_for(argument, "cpu", None, "torch")
    return _registry.choose_for(argument, like.device.type, like.device.index, "torch")


class KernelCall:
    """A kernel backend's plan, on tensors like `like` and outside autograd."""

    def __init__(self, kernel: str, signature: Signature, like: Tensor) -> None:
        backend = _registry.load(kernel)
        self._dtype, self._device = like.dtype, None if like.is_cpu else like.device
        y = (*signature.batch, signature.x[-1])
        self._shapes = y, signature.x, signature.b or (), signature.a or (), signature.state, y
        self._lend = _as_it_is
        if backend.library == "torch":
            self._plan = backend.plan_filter(signature)
        elif backend.library == "cupy" and like.is_cuda:
            from allpole_backends.torch.cuda import OnDevice

            self._plan = Plan(cast(Backend, OnDevice(backend)), signature)
        else:
            limited = backend.with_thread_limit(torch.get_num_threads())
            self._plan = _registry.taking("numpy", limited).plan_filter(signature)
            # Only a backend that plans has been told to expect read-only arrays from tensors.
            self._lend = _as_writable_array if type(self._plan) is Plan else _as_array

    def run(self, inputs: Inputs, want_state: bool = False) -> tuple[Tensor, Array]:
        y, state = self._plan.run([*map(self._lend, inputs)], want_state)
        return self._take(y), self._take(state) if want_state else None

    def adjoint(
        self, grad_y: Tensor, inputs: Inputs, y: Array, want_b: bool, want_a: bool
    ) -> Gradients:
        tensors = grad_y, *inputs, y
        # A kernel trusts its plan, but `x.data = ...` or a hook may have replaced a saved tensor.
        for tensor, shape in zip(tensors, self._shapes, strict=True):
            if tensor is not None and (
                tensor.dtype is not self._dtype
                or (1,) * (len(shape) - tensor.ndim) + tensor.shape != shape
            ):
                raise ArgumentError(
                    f"a tensor saved for the backward pass is now {tensor.dtype} of shape "
                    f"{tuple(tensor.shape)}; expected {self._dtype} of shape {shape}. "
                    "Change it after the backward pass."
                )
        grad_y, *arrays, y = map(self._lend, tensors)
        x, b, a, state = self._plan.adjoint(grad_y, arrays, y, want_b, want_a)
        return self._take(x), self._take(b), self._take(a), self._take(state)

    def _take(self, array: Array) -> Array:
        if array is None or self._lend is _as_it_is:
            return array
        # A view may have negative strides, which Torch refuses.
        tensor = torch.from_numpy(array.copy() if isinstance(array.base, np.ndarray) else array)
        return tensor if self._device is None else tensor.to(self._device)


def view_on_host(tensor: Tensor) -> np.ndarray | None:
    """Return an ordinary CPU tensor as a read-only NumPy array, and any other as None."""
    if not is_eager() or transforming() or not (tensor.is_cpu and readable((tensor,))):
        return None
    return _as_array(tensor.float() if tensor.dtype == torch.bfloat16 else tensor)


class _Loan(tuple):
    """Holds a DLPack capsule. `Tensor.numpy` would forbid the owner ever to resize the tensor."""

    __slots__ = ()

    def __dlpack__(self, **_: object) -> Any:
        return self[0]


def _capsule(tensor: Tensor) -> Any:
    if not tensor.is_cpu or tensor.is_conj() or tensor.is_neg() or not tensor.data_ptr():
        # Forward mode makes zeros that have no memory. Copying any other such tensor raises.
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
    return to_dlpack(tensor)


def _as_it_is(tensor: Tensor | None) -> Array:
    return tensor


def _as_array(tensor: Tensor | None) -> Array:
    return None if tensor is None else np.from_dlpack(_Loan((_capsule(tensor),)))


def _as_writable_array(tensor: Tensor | None) -> Array:
    return None if tensor is None else from_dlpack(_capsule(tensor)).numpy()
