"""The Torch wrapper: autograd and `torch.func` over the kernel that suits the tensors' device."""

from typing import Any

import torch

from allpole.protocol import Timing
from allpole_backends.torch import _kernels, _short
from allpole_backends.torch._fused import TorchBackend
from allpole_backends.torch._modes import is_eager, is_plain, transforming, view_on_host
from allpole_backends.torch._slots import Filter

__all__ = ["TorchBackend", "is_eager", "prepare", "run", "transforming", "view_on_host"]


def prepare(kernel: str | None, method: str, tensors: Any, shapes: Any, timing: Timing) -> Any:
    """Return a quick function for `(x, b, a, state)` like these, if the kernel has one."""
    if not is_plain(tensors):
        return None
    spec = Filter(method, timing, _kernels.choose(kernel, tensors[0]))
    functions = _kernels.prepare(spec, tensors[0], shapes)
    return functions and _short.on_tensors(spec, shapes, *functions)


def run(kernel: str | None, method: str, arguments: tuple[Any, ...]) -> Any:
    """Call a protocol method on tensors. `kernel` is the caller's `backend` argument."""
    if torch.compiler.is_dynamo_compiling():
        from allpole_backends.torch._compiled import run_as_one_call

        return run_as_one_call(kernel, method, arguments)
    return getattr(TorchBackend(kernel), method)(*arguments)
