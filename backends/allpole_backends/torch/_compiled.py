"""The entry that `torch.compile` records as one call. Importing this imports the compiler.

Left to look inside, Dynamo would ignore the Functions' `jvp` and `vmap` rules. This way the next
stage traces the same code that runs eagerly, down to the registered operators.
"""

from typing import Any

import torch
from torch import Tensor

from allpole.protocol import Timing
from allpole_backends.torch import _fused
from allpole_backends.torch._slots import Filter


@torch.compiler.allow_in_graph
def apply(inputs: Any, method: str, hop: int, linear: bool, argument: str | None) -> Tensor:
    return _fused.apply(inputs, method, Timing(hop, linear), argument)


@torch.compiler.allow_in_graph
def adjoint(grad_y: Tensor, inputs: Any, y: Tensor, hop: int, linear: bool, argument: Any) -> Any:
    spec = Filter("forward", Timing(hop, linear), argument)
    grad_x, _, grad_a, grad_state = _fused.differentiate(spec, grad_y, inputs, y, False, True)
    return grad_x, grad_a, grad_state
