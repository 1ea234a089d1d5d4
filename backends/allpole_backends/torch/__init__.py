"""The Torch wrapper: autograd and `torch.func` over the kernel that suits the tensors' device."""

import torch
from torch import Tensor

from allpole.protocol import Timing
from allpole_backends.torch import _fused
from allpole_backends.torch._differentiable import DifferentiableBackend
from allpole_backends.torch._slots import Filter, Inputs


class TorchBackend(DifferentiableBackend):
    """Takes the fused kernels where they suffice. `kernel` is the caller's `backend` argument."""

    def forward(self, x: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, None, a, state), "forward", timing)

    def fir(self, x: Tensor, b: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, b, None, state), "fir", timing)

    def iir(self, x: Tensor, b: Tensor, a: Tensor, state: Tensor, timing: Timing) -> Tensor:
        return self._filter((x, b, a, state), "iir", timing)

    def smooth(self, x: Tensor, attack: Tensor, release: Tensor, state: Tensor) -> Tensor:
        return self._filter((x, attack, release, state), "smooth", Timing())

    def adjoint(
        self, grad_y: Tensor, a: Tensor, y: Tensor, state: Tensor, timing: Timing, want_a: bool
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        inputs = (grad_y, None, a, state)
        if torch.compiler.is_dynamo_compiling():
            import allpole_backends.torch._compiled as _compiled

            return _compiled.adjoint(grad_y, inputs, y, timing.hop, timing.linear, self._kernel)
        spec = Filter("forward", timing, self._kernel)
        grad_x, _, grad_a, grad_state = _fused.differentiate(spec, grad_y, inputs, y, False, want_a)
        return grad_x, grad_a, grad_state

    def _filter(self, inputs: Inputs, method: str, timing: Timing) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            import allpole_backends.torch._compiled as _compiled

            return _compiled.apply(inputs, method, timing.hop, timing.linear, self._kernel)
        return _fused.apply(inputs, method, timing, self._kernel)
