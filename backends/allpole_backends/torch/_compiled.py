"""The entry that `torch.compile` records as one call. Importing this imports the compiler.

Left to look inside, Dynamo would ignore the Functions' `jvp` and `vmap` rules. This way the next
stage traces the same code that runs eagerly, down to the registered operators.
"""

from typing import Any

import torch

from allpole_backends.torch._fused import TorchBackend


@torch.compiler.allow_in_graph
def run_as_one_call(kernel: str | None, method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(TorchBackend(kernel), method)(*arguments)
