"""Asks Torch what is going on around a call.

Torch has no public way to ask. Should a release drop one of these names, the answer becomes the
cautious one, and calls take a slower path that is right in every mode.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd import forward_ad

_functorch_is_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
_dispatch_modes = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_has_storage = getattr(torch._C, "_has_storage", lambda tensor: False)
# Modes that trace ahead of autograd are on a stack of their own, which switches this key on.
_PRE_DISPATCH = getattr(torch._C.DispatchKey, "PreDispatch", None)
_is_switched_on = getattr(torch._C, "_dispatch_tls_is_dispatch_key_included", lambda key: True)
_is_jit_tracing = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)
_is_forward_mode_enabled = getattr(torch._C, "_is_fwd_grad_enabled", lambda: False)
saving_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: None)
_ORDINARY_TYPES = (Tensor, torch.nn.Parameter)


def transforming() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return _functorch_is_active() or getattr(forward_ad, "_current_level", 0) >= 0


def tracks_tangents() -> bool:
    """Whether forward mode is on, as it is not inside the Functions of the general route."""
    return getattr(forward_ad, "_current_level", -1) >= 0 and _is_forward_mode_enabled()


def readable(tensors: Iterable[Tensor | None]) -> bool:
    """Whether a kernel may read these tensors' memory directly: nothing is tracing them."""
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in _ORDINARY_TYPES or tensor.is_meta or not _has_storage(tensor)
        ):
            return False
    is_traced_early = _PRE_DISPATCH is None or _is_switched_on(_PRE_DISPATCH)
    return not (is_traced_early or _dispatch_modes() or _is_jit_tracing())


def is_eager() -> bool:
    return not torch.compiler.is_compiling() and readable(())


def needs_graph(tensors: Iterable[Tensor | None]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return False
