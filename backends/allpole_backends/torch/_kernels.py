"""Hands tensors to a kernel backend, with no copy where the two share a device."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, from_numpy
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
    Wanted,
)
from allpole_backends.torch._modes import is_eager, readable, transforming


class Filter(NamedTuple):
    """All of a call but its tensors. `kernel` names the backend that computes, or is None."""

    method: str
    timing: Timing
    kernel: str | None
    cubic: bool = False

    def signature(self, inputs: Inputs) -> Signature:
        return Signature.of(cast(FilterName, self.method), inputs, self.timing, self.cubic)

    def plan(self, inputs: Inputs) -> "KernelCall":
        return KernelCall(choose(self.kernel, inputs[0]), self.signature(inputs), inputs[0])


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
        y, state = ((*signature.batch, shape[-1]) for shape in (signature.x, signature.state))
        shapes = [shape or () for shape in signature.shapes]
        allowed = [{s[n:] for n in range(len(s)) if math.prod(s[:n]) == 1} for s in shapes]
        self._shapes = [{y}, {y}, {state}, *allowed]
        self._is_on_host = False
        if backend.library == "torch":
            self._plan = backend.plan_filter(signature)
        elif backend.library == "cupy" and like.is_cuda:
            from allpole_backends.torch.cuda import OnDevice

            self._plan = Plan(cast(Backend, OnDevice(backend)), signature)
        else:
            limited, self._is_on_host = backend.with_thread_limit(torch.get_num_threads()), True
            self._plan = _registry.taking("numpy", limited).plan_filter(signature)
        # Only a backend that plans has been told to expect read-only arrays from tensors.
        self._is_writable = type(self._plan) is Plan

    def run(self, inputs: Inputs, want_state: bool = False) -> Sequence[Array]:
        if not self._is_on_host:
            return self._plan.run(inputs, want_state)
        return self._as_tensors(self._plan.run(_as_arrays(inputs, self._is_writable), want_state))

    def adjoint(
        self, grad_y: Tensor, inputs: Inputs, y: Array, wanted: Wanted, grad_state: Array = None
    ) -> Inputs:
        tensors, dtype = (grad_y, y, grad_state, *inputs), self._dtype
        # A kernel trusts its plan, but `x.data = ...` or a hook may have replaced a saved tensor.
        for tensor, shapes in zip(tensors, self._shapes, strict=True):
            if tensor is not None and (tensor.dtype is not dtype or tensor.shape not in shapes):
                raise ArgumentError(
                    f"a tensor saved for the backward pass is now {tensor.dtype} of shape "
                    f"{tuple(tensor.shape)}; expected {dtype} of shape {max(shapes, key=len)}. "
                    "Change it after the backward pass."
                )
        if not self._is_on_host:
            return self._plan.adjoint(grad_y, inputs, y, wanted, grad_state)
        arrays = _as_arrays(tensors, self._is_writable)
        found = self._plan.adjoint(arrays[0], arrays[3:], arrays[1], wanted, arrays[2])
        return self._as_tensors(found, wanted)

    def _as_tensors(self, arrays: Inputs, wanted: Wanted = (True, True)) -> list[Array]:
        tensors = []
        for index, array in enumerate(arrays):
            if not wanted[index]:
                array = None
            elif array is not None:
                # A view may have negative strides, which Torch refuses, or repeat its numbers.
                is_view = isinstance(array.base, np.ndarray)
                array = from_numpy(array.copy() if is_view and not _is_transposed(array) else array)
                array = array if self._device is None else array.to(self._device)
            tensors.append(array)
        return tensors


def _is_transposed(array: np.ndarray) -> bool:
    # NumPy's flag ignores the stride of an axis of size 1, which may be negative.
    is_plain = array.ndim > 1 and array.flags.writeable and min(array.strides) > 0
    return is_plain and array.mT.flags.c_contiguous


def view_on_host(tensor: Tensor) -> np.ndarray | None:
    """Return an ordinary CPU tensor as a read-only NumPy array, and any other as None."""
    if not is_eager() or transforming() or not (tensor.is_cpu and readable((tensor,))):
        return None
    return _as_arrays([tensor.float() if tensor.dtype == torch.bfloat16 else tensor])[0]


class _Loan(list):
    """Holds a DLPack capsule. `Tensor.numpy` would forbid the owner ever to resize the tensor."""

    __slots__ = ()

    def __dlpack__(
        self, stream: Any = 0, max_version: Any = 0, dl_device: Any = 0, copy: Any = 0
    ) -> Any:
        return self[0]


def _as_arrays(tensors: Iterable[Tensor | None], is_writable: bool = False) -> list[Array]:
    arrays: list[Array] = []
    for tensor in tensors:
        if tensor is None:
            arrays.append(None)
            continue
        if not tensor.is_cpu or tensor.is_conj() or tensor.is_neg() or not tensor.data_ptr():
            # Forward mode makes zeros that have no memory. Copying any other such tensor raises.
            tensor = tensor.new_empty(tensor.shape, device="cpu").copy_(tensor.detach())
        loan = to_dlpack(tensor)
        arrays.append(from_dlpack(loan).numpy() if is_writable else np.from_dlpack(_Loan([loan])))
    return arrays
