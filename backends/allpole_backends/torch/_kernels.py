"""Hands tensors to a kernel backend, with no copy where the two share a device."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from allpole import _registry
from allpole.protocol import ArgumentError, Array, Plan, Signature, Timing
from allpole_backends.torch._modes import is_eager, readable, transforming

Inputs = Sequence[Array]
"""`(x, b, a, state)`, as in `Signature`."""
Gradients = tuple[Array, Array, Array, Array]


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: Any
    timing: Timing
    kernel: str | None

    def plan(self, inputs: Inputs) -> "KernelCall":
        signature = Signature.of(self.method, inputs, self.timing)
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
        self._shapes = (*signature.batch, signature.x[-1]), *signature[2:6]
        self._is_on_host = backend.library != "torch"
        if backend.library == "cupy" and like.is_cuda:
            from allpole_backends.torch.cuda import OnDevice

            self._plan, self._is_on_host = Plan(OnDevice(backend), signature), False  # type: ignore[arg-type]
        elif self._is_on_host:
            limited = backend.with_thread_limit(torch.get_num_threads())
            self._plan = _registry.taking("numpy", limited).plan_filter(signature)
        else:
            self._plan = backend.plan_filter(signature)
        # Only a backend that plans has been told to expect read-only arrays from tensors.
        self._lend = _as_writable_array if type(self._plan) is Plan else _as_array

    def run(self, inputs: Inputs, want_state: bool = False) -> tuple[Tensor, Any]:
        if not self._is_on_host:
            return self._plan.run(*inputs, want_state)  # type: ignore[call-arg]
        x, b, a, state = map(self._lend, inputs)
        y, state = self._plan.run(x, b, a, state, want_state)
        return self._tensor(y), self._tensor(state) if want_state else None

    def adjoint(
        self, grad_y: Tensor, inputs: Inputs, y: Any, want_b: bool, want_a: bool
    ) -> Gradients:
        tensors: Any = grad_y, *inputs, y
        # A kernel trusts its plan, but `x.data = ...` or a hook may have replaced a saved tensor.
        for tensor, shape in zip(tensors, (*self._shapes, self._shapes[0]), strict=True):
            if tensor is not None and (
                tensor.dtype is not self._dtype or not _is_planned(tensor.shape, shape)
            ):
                raise ArgumentError(
                    f"a tensor saved for the backward pass is now {tensor.dtype} of shape "
                    f"{tuple(tensor.shape)}; expected {self._dtype} of shape {shape}. "
                    "Change it after the backward pass."
                )
        if not self._is_on_host:
            return self._plan.adjoint(*tensors, want_b, want_a)  # type: ignore[call-arg]
        gradients = self._plan.adjoint(*map(self._lend, tensors), want_b, want_a)  # type: ignore[call-arg]
        return tuple(map(self._tensor, gradients))  # type: ignore[return-value]

    def _tensor(self, array: Array) -> Any:
        if array is None:
            return None
        # A view may have negative strides, which Torch refuses.
        tensor = torch.from_numpy(array.copy() if isinstance(array.base, np.ndarray) else array)
        return tensor if self._device is None else tensor.to(self._device)


def _is_planned(shape: tuple[int, ...], planned: tuple[int, ...]) -> bool:
    return shape == planned or (1,) * (len(planned) - len(shape)) + shape == planned


def view_on_host(tensor: Tensor) -> np.ndarray | None:
    """Return an ordinary CPU tensor as a read-only NumPy array, and any other as None."""
    if not is_eager() or transforming() or not (tensor.is_cpu and readable((tensor,))):
        return None
    return _as_array(tensor.float() if tensor.dtype == torch.bfloat16 else tensor)


class _Loan(tuple):
    """Holds a DLPack capsule. `Tensor.numpy` would forbid the owner ever to resize the tensor."""

    __slots__ = ()

    def __dlpack__(self, **_: object) -> object:
        return self[0]


def _capsule(tensor: Tensor) -> Any:
    if not tensor.is_cpu or tensor.is_conj() or tensor.is_neg() or not tensor.data_ptr():
        # Forward mode makes zeros that have no memory. Copying any other such tensor raises.
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
    return to_dlpack(tensor)


def _as_array(tensor: Tensor | None) -> Array:
    return None if tensor is None else np.from_dlpack(_Loan((_capsule(tensor),)))


def _as_writable_array(tensor: Tensor | None) -> Array:
    return None if tensor is None else from_dlpack(_capsule(tensor)).numpy()
