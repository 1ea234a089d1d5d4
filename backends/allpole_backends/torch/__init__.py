"""The Torch wrapper: autograd and `torch.func` over the kernel that suits the tensors' device."""

from collections.abc import Sequence
from typing import Any

import torch

from allpole_backends.torch._fused import TorchBackend
from allpole_backends.torch._kernels import choose, view_on_host
from allpole_backends.torch._modes import is_eager, readable, transforming

__all__ = ["TorchBackend", "choose_now", "is_eager", "run", "transforming", "view_on_host"]


def choose_now(kernel: str | None, tensors: Sequence[torch.Tensor]) -> str | None:
    """Name the backend that computes, or return None if the tensors cannot be read directly."""
    if torch.compiler.is_dynamo_compiling() or not readable(tensors):
        return None
    return choose(kernel, tensors[0])


def run(kernel: str | None, method: str, arguments: tuple[Any, ...]) -> Any:
    """Call a method of the wrapper on tensors. `kernel` is the caller's `backend` argument."""
    if torch.compiler.is_dynamo_compiling():
        from allpole_backends.torch._compiled import run_as_one_call

        return run_as_one_call(kernel, method, arguments)
    return getattr(TorchBackend(kernel), method)(*arguments)
