"""Asks Torch what is going on around a call.

Torch has no public way to ask. Should a release drop one of these names, the answer becomes the
cautious one, and calls take a slower path that is right in every mode.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch.autograd import forward_ad

_functorch_is_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_dispatch_modes = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_has_storage = getattr(torch._C, "_has_storage", lambda tensor: False)
_ORDINARY_TYPES = (torch.Tensor, torch.nn.Parameter)


def transforming() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return _functorch_is_active() or getattr(forward_ad, "_current_level", 0) >= 0


def readable(tensors: Iterable[Any]) -> bool:
    """Whether a kernel may read these tensors' memory directly: nothing is tracing them."""
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in _ORDINARY_TYPES or tensor.is_meta or not _has_storage(tensor)
        ):
            return False
    return not (_dispatch_modes() or torch.jit.is_tracing())


def is_plain(tensors: Iterable[Any]) -> bool:
    """Whether these are ordinary tensors on the CPU, and no transform is under way."""
    for tensor in tensors:
        if tensor is not None and not (
            type(tensor) in _ORDINARY_TYPES and tensor.is_cpu and _has_storage(tensor)
        ):
            return False
    return not transforming()


def is_eager() -> bool:
    return not torch.compiler.is_compiling() and readable(())


def view_on_host(tensor: torch.Tensor) -> Any:
    """Return an ordinary CPU tensor as a NumPy array, and any other as None."""
    if not is_eager() or transforming() or not (tensor.is_cpu and readable((tensor,))):
        return None
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def needs_graph(tensors: Iterable[Any]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return False
