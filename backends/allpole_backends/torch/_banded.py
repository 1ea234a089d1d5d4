"""A few operations that are closed under differentiation, so derivatives nest to any order.

Put a filter's state in front of its signal, in time order, and call that a line. Coefficients `c`
then define a banded matrix `C` on lines, whose rows for the state are zero. `fir` is `C @ line`
and `forward` solves `(I + C) @ y = line`. Their derivatives need only those two, their conjugate
transposes, a sum, and the lagged product that gives the gradient in `c`.

Each operation also takes `lags`. If that is not None, the band is sparse: `c[n, j]` meets the
sample `lags[n, j]` back, and a line has no state.

Torch switches forward mode off inside a `jvp` rule, where a plain tensor operation would silently
lose the tangents of outer transforms. So each `jvp` here calls nothing but these Functions.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from allpole.protocol import Timing
from allpole_backends.torch import _sparse
from allpole_backends.torch._kernels import Filter
from allpole_backends.torch._operators import run, run_adjoint

Lags = Tensor | None


class Band(NamedTuple):
    """`delay` is the lag of the first coefficient: 1 for poles and 0 for taps."""

    delay: int
    timing: Timing
    kernel: str | None
    transposed: bool = False

    @property
    def flipped(self) -> "Band":
        return self._replace(transposed=not self.transposed)

    def filter(self, method: str) -> Filter:
        return Filter(method, self.timing, self.kernel)


def to_line(signal: Tensor, state: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Lines always have the full batch size. Coefficients may broadcast."""
    return torch.cat([part.expand(*batch, -1) for part in (state.flip(-1), signal)], -1)


def from_line(line: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """Return the signal and the state."""
    return _tail(line, lags), line.narrow(-1, 0, lags).flip(-1)


def _tail(line: Tensor, start: int) -> Tensor:
    return line.narrow(-1, start, line.shape[-1] - start)


def _fir_input(line: Tensor, width: int, band: Band) -> tuple[Tensor, Tensor]:
    return from_line(line.narrow(-1, 0, line.shape[-1] - band.delay), width - 1)


def batch_first(size: int, tensor: Tensor, axis: int | None, *, expand: bool) -> Tensor:
    """Make the axis that `vmap` maps over one more batch axis of a filter."""
    if axis is not None:
        return tensor.movedim(axis, 0)
    return tensor.expand(size, *tensor.shape) if expand else tensor[None]


def _sum(first: Tensor | None, second: Tensor | None, sign: int = 1) -> Tensor:
    """Add tangents, of which one may be missing."""
    if second is None or (first is None and sign == 1):
        return first if second is None else second  # type: ignore[return-value]
    return Add.apply(first, second, sign)


class Add(torch.autograd.Function):
    """`first + sign * second`, where None stands for a `first` of zero."""

    @staticmethod
    def forward(first: Tensor | None, second: Tensor, sign: int) -> Tensor:
        return sign * second if first is None else torch.add(first, second, alpha=sign)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.sign = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return grad if ctx.needs_input_grad[0] else None, ctx.sign * grad, None

    @staticmethod
    def jvp(ctx: Any, d_first: Tensor | None, d_second: Tensor, _: None) -> Tensor:
        return Add.apply(d_first, d_second, ctx.sign)

    @staticmethod
    def vmap(info: Any, axes: Any, first: Tensor | None, second: Tensor, sign: int) -> Any:
        if first is not None:
            first = batch_first(info.batch_size, first, axes[0], expand=True)
        return Add.apply(first, batch_first(info.batch_size, second, axes[1], expand=True), sign), 0


def _remember(ctx: Any, band: Band, *tensors: Lags) -> None:
    ctx.band = band
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _mapped_lags(info: Any, axes: Any, lags: Lags) -> Lags:
    return None if lags is None else batch_first(info.batch_size, lags, axes[-1], expand=False)


def _mapped(function: Any, info: Any, axes: Any, c: Tensor, line: Tensor, *rest: Any) -> Any:
    band, lags = rest[0], _mapped_lags(info, axes, rest[1])
    c = batch_first(info.batch_size, c, axes[0], expand=False)
    line = batch_first(info.batch_size, line, axes[1], expand=True)
    return function.apply(c, line, band, lags), 0


def _grad_c(grad: Tensor, line: Tensor, c: Tensor, band: Band, lags: Lags) -> Tensor:
    """The gradient in `c`, where `grad` is that of `Multiply(c, line, band)`."""
    if band.transposed:
        return Correlate.apply(line, grad, c.shape, band.flipped, lags)
    return Correlate.apply(grad, line, c.shape, band, lags)


class Multiply(torch.autograd.Function):
    """`C @ line`: the time-varying FIR filter, or its transpose."""

    @staticmethod
    def forward(c: Tensor, line: Tensor, band: Band, lags: Lags) -> Tensor:
        if lags is not None:
            return (_sparse.spread if band.transposed else _sparse.multiply)(c, line, lags)
        width, spec = c.shape[-1], band.filter("fir")
        past = width - 1 + band.delay
        if width == 0:
            return torch.zeros_like(line)
        x, state = _fir_input(line, width, band)
        if not band.transposed:
            return pad(run(spec, (x, c, None, state)), (past, 0))
        grad_y = _tail(line, past)
        grad_x, _, _, grad_state = run_adjoint(spec, grad_y, (x, c, None, state), x)
        return pad(to_line(grad_x, grad_state, line.shape[:-1]), (0, band.delay))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _remember(ctx, inputs[2], *inputs[:2], inputs[3])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        if grad is None:
            return None, None, None, None
        (c, line, lags), (want_c, want_line, *_) = ctx.saved_tensors, ctx.needs_input_grad
        grad_line = Multiply.apply(c, grad, ctx.band.flipped, lags) if want_line else None
        return _grad_c(grad, line, c, ctx.band, lags) if want_c else None, grad_line, None, None

    @staticmethod
    def jvp(ctx: Any, dc: Tensor | None, d_line: Tensor | None, *_: None) -> Tensor:
        c, line, lags = ctx.saved_tensors
        return _sum(
            None if dc is None else Multiply.apply(dc, line, ctx.band, lags),
            None if d_line is None else Multiply.apply(c, d_line, ctx.band, lags),
        )

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        return _mapped(Multiply, info, axes, *inputs)


class Solve(torch.autograd.Function):
    """The `y` of `(I + C) @ y = line`: the recursion, or its transpose."""

    @staticmethod
    def forward(c: Tensor, line: Tensor, band: Band, lags: Lags) -> Tensor:
        if lags is not None:
            spec, tapped = band.filter("sparse"), (line, None, c, None, lags)
            return (
                run_adjoint(spec, line, tapped, line)[0] if band.transposed else run(spec, tapped)
            )
        spec, (x, state) = band.filter("forward"), from_line(line, c.shape[-1])
        inputs = (x, None, c, state)
        if not band.transposed:
            return to_line(run(spec, inputs), state, line.shape[:-1])
        grad_x, _, _, grad_state = run_adjoint(spec, x, inputs, x)
        return to_line(grad_x, state + grad_state, line.shape[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _remember(ctx, inputs[2], inputs[0], output, inputs[3])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        if grad is None:
            return None, None, None, None
        c, y, lags = ctx.saved_tensors
        grad_line = Solve.apply(c, grad, ctx.band.flipped, lags)
        grad_c = _grad_c(-grad_line, y, c, ctx.band, lags) if ctx.needs_input_grad[0] else None
        return grad_c, grad_line, None, None

    @staticmethod
    def jvp(ctx: Any, dc: Tensor | None, d_line: Tensor | None, *_: None) -> Tensor:
        c, y, lags = ctx.saved_tensors
        fed_back = None if dc is None else Multiply.apply(dc, y, ctx.band, lags)
        return Solve.apply(c, _sum(d_line, fed_back, -1), ctx.band, lags)

    @staticmethod
    def vmap(info: Any, axes: Any, *inputs: Any) -> Any:
        return _mapped(Solve, info, axes, *inputs)


class Correlate(torch.autograd.Function):
    """`grad[n] * conj(line[n - lag])`, summed into coefficients of the given shape."""

    @staticmethod
    def forward(
        grad: Tensor, line: Tensor, shape: tuple[int, ...], band: Band, lags: Lags
    ) -> Tensor:
        if lags is not None:
            return _sparse.correlate(grad, line, lags).sum_to_size(shape)
        width, unused = shape[-1], line.new_zeros(shape)
        if width == 0:
            return unused
        x, state = _fir_input(line, width, band)
        grad_y, inputs = _tail(grad, width - 1 + band.delay), (x, unused, None, state)
        return run_adjoint(band.filter("fir"), grad_y, inputs, x, (True, True, False, True))[1]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.shape = inputs[2]
        _remember(ctx, inputs[3], *inputs[:2], inputs[4])

    @staticmethod
    def backward(ctx: Any, c: Tensor | None) -> Any:
        if c is None:
            return None, None, None, None, None
        (grad, line, lags), wanted = ctx.saved_tensors, ctx.needs_input_grad
        for_grad = Multiply.apply(c, line, ctx.band, lags) if wanted[0] else None
        for_line = Multiply.apply(c, grad, ctx.band.flipped, lags) if wanted[1] else None
        return for_grad, for_line, None, None, None

    @staticmethod
    def jvp(ctx: Any, d_grad: Tensor | None, d_line: Tensor | None, *_: None) -> Tensor:
        grad, line, lags = ctx.saved_tensors
        return _sum(
            None if d_grad is None else Correlate.apply(d_grad, line, ctx.shape, ctx.band, lags),
            None if d_line is None else Correlate.apply(grad, d_line, ctx.shape, ctx.band, lags),
        )

    @staticmethod
    def vmap(info: Any, axes: Any, grad: Tensor, line: Tensor, *rest: Any) -> Any:
        (shape, band, lags), size = rest, info.batch_size
        lags = _mapped_lags(info, axes, lags)
        grad, line = (
            batch_first(size, *pair, expand=True) for pair in ((grad, axes[0]), (line, axes[1]))
        )
        return Correlate.apply(grad, line, (size, *shape), band, lags), 0
