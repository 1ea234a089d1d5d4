"""The Torch wrapper: autograd and `torch.func` over the kernel that suits the tensors' device."""

from typing import Any

import torch

from allpole_backends.torch._fused import TorchBackend
from allpole_backends.torch._modes import is_eager, transforming, view_on_host

__all__ = ["TorchBackend", "is_eager", "run", "transforming", "view_on_host"]


def run(kernel: str | None, method: str, arguments: tuple[Any, ...]) -> Any:
    """Call a protocol method on tensors. `kernel` is the caller's `backend` argument."""
    if torch.compiler.is_dynamo_compiling():
        from allpole_backends.torch._compiled import run_as_one_call

        return run_as_one_call(kernel, method, arguments)
    return getattr(TorchBackend(kernel), method)(*arguments)
