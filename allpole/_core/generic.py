"""What backends need not bring, written over the array API: the FIR filter, and the next state.

The filter takes one tap at a time, so it holds no samples x order array at control rate.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from allpole._core.arrays import Array
from allpole._core.operands import pad_last_axis
from allpole._core.timing import Timing

Filter = Callable[[Array, Array, Array, Timing], Array]


def fir(x: Array, b: Array, state: Array, timing: Timing) -> Array:
    length, order = x.shape[-1], state.shape[-1]
    past = with_history(x, state)
    return sum(
        upsample(b[..., lag], timing, length) * past[..., order - lag : order - lag + length]
        for lag in range(order + 1)
    )


def fir_adjoint(
    grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
) -> tuple[Array, Array | None, Array]:
    xp = namespace(grad_y)
    length, order = grad_y.shape[-1], b.shape[-1] - 1
    grad_past: Array = sum(
        pad(grad_y * conj(upsample(b[..., lag], timing, length)), order - lag, lag)
        for lag in range(order + 1)
    )
    grad_b = None
    if want_b:
        past = conj(with_history(x, state))
        products = (grad_y * past[..., lag : lag + length] for lag in range(order, -1, -1))
        grad_b = rows_gradient(products, b, timing)
    return grad_past[..., order:], grad_b, xp.flip(grad_past[..., :order], axis=-1)


def _sum_to_shape(array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting from `shape`, which has as many axes as the array."""
    axes = tuple(axis for axis, size in enumerate(shape) if size != array.shape[axis])
    return namespace(array).sum(array, axis=axes, keepdims=True) if axes else array


def namespace(array: Array) -> Any:
    """The array API of any library's array, a plugin's too."""
    from array_api_compat import array_namespace  # Keeps `import allpole` quick.

    return array_namespace(array)


def conj(array: Array) -> Array:
    xp = namespace(array)
    return xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array


def with_history(signal: Array, state: Array) -> Array:
    """Put the state in front of the signal, in time order."""
    xp = namespace(signal)
    batch = np.broadcast_shapes(signal.shape[:-1], state.shape[:-1])
    parts = [xp.flip(state, axis=-1), signal]
    return xp.concat([xp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


def delayed(signal: Array, state: Array) -> Array:
    """The signal one sample later, led by the newest sample of the state."""
    # Cutting before joining leaves the result contiguous, which saves a kernel a copy.
    return with_history(signal[..., :-1], state[..., :1])[..., : signal.shape[-1]]


def next_state(x: Array, b: Array, state: Array, y: Array) -> Array:
    """The state that follows a filter: its newest inputs, if it has `b`, and then its outputs."""
    xp, zeros = namespace(y), 0 if b is None else b.shape[-1] - 1
    halves = (x, state[..., :zeros]), (y, state[..., zeros:])
    parts = []
    for signal, past in halves:
        if size := past.shape[-1]:
            recent = [xp.flip(signal[..., -size:], axis=-1), past]
            recent = [xp.broadcast_to(part, (*y.shape[:-1], part.shape[-1])) for part in recent]
            parts.append(xp.concat(recent, axis=-1)[..., :size])
    return xp.concat(parts or [xp.broadcast_to(state, (*y.shape[:-1], 0))], axis=-1)


def state_adjoint(grad_state: Array, length: int) -> tuple[Array, Array]:
    """Share the gradient in a signal's newest samples between that signal and the state before."""
    xp, size = namespace(grad_state), grad_state.shape[-1]
    line = pad(xp.flip(grad_state, axis=-1), length, 0)
    return line[..., size:], xp.flip(line[..., :size], axis=-1)


def transposed(
    fir: Filter, forward: Filter, x: Array, b: Array, a: Array, zi: Array
) -> tuple[Array, Array]:
    """One section. `zi[n]` is all that the past adds to the difference equation at sample `n`."""
    xp, length, order = namespace(x), x.shape[-1], zi.shape[-1]
    silence, timing = xp.zeros_like(zi), Timing()
    y = fir(x, b, silence, timing)
    y = xp.concat([y[..., :order] + zi[..., :length], y[..., order:]], axis=-1)
    # The next state is what both sides of the equation go on to give in silence, and unspent zi.
    final = fir(silence, b, next_state(x, None, silence, x), timing)
    if a.shape[-1]:
        y = forward(y, a, silence, timing)
        final = final - fir(silence, pad(a, 1, 0), next_state(y, None, silence, y), timing)
    return y, final + pad(zi[..., length:], 0, min(length, order))


def unstack(array: Array) -> Sequence[Array]:
    """Split along the first axis. Indexing a tensor makes autograd pad each part's gradient."""
    if hasattr(array, "unbind"):
        return array.unbind()
    return [array[index, ...] for index in range(array.shape[0])]


def no_sections(x: Array, b: Array, a: Array, state: Array) -> tuple[Array, Array]:
    """A copy of `x`. The empty sums bring the other arguments' batch axes, and their graph."""
    xp = namespace(x)
    nothing = (
        xp.sum(b, axis=(0, -2, -1)) + xp.sum(a, axis=(0, -2, -1)) + xp.sum(state, axis=(0, -1))
    )
    y = x + nothing[..., None]
    return y, xp.zeros((0, *y.shape[:-1], state.shape[-1]), dtype=y.dtype, device=y.device)


def pad(array: Array, before: int, after: int) -> Array:
    return pad_last_axis(namespace(array), array, before, after)


def rows_gradient(per_sample: Iterable[Array], rows: Array, timing: Timing) -> Array:
    """Turn the gradient in each coefficient at each sample into that in `rows`."""
    sums = (_downsample(each, timing, rows.shape[-2]) for each in per_sample)
    return namespace(rows).stack([_sum_to_shape(each, rows.shape[:-1]) for each in sums], axis=-1)


def _ramp(like: Array, timing: Timing, width: int) -> Array:
    """The weight of the next row at the first `width` samples of a frame."""
    xp = namespace(like)
    return xp.astype(xp.arange(width, device=like.device), like.dtype) / timing.hop


def upsample(tap: Array, timing: Timing, length: int) -> Array:
    """Bring one tap from `(..., rows)` to a shape that broadcasts against the signal."""
    if tap.shape[-1] == 1:
        return tap
    if timing.hop == 1 or length == 0:
        return tap[..., :length]
    xp = namespace(tap)
    frames, width = -(-length // timing.hop), min(timing.hop, length)
    start = tap[..., :frames, None]
    if timing.linear:
        end = xp.concat([tap[..., 1:], tap[..., -1:]], axis=-1)[..., :frames, None]
        framed = start + _ramp(tap, timing, width) * (end - start)
    else:
        framed = xp.broadcast_to(start, (*start.shape[:-1], width))
    return xp.reshape(framed, (*tap.shape[:-1], frames * width))[..., :length]


def _downsample(signal: Array, timing: Timing, rows: int) -> Array:
    """The transpose of `upsample`."""
    xp = namespace(signal)
    length = signal.shape[-1]
    if rows == 1:
        return xp.sum(signal, axis=-1, keepdims=True)
    frames, width = -(-length // timing.hop), min(timing.hop, length)
    padded = pad(signal, 0, frames * width - length)
    framed = xp.reshape(padded, (*signal.shape[:-1], frames, width))
    own = pad(xp.sum(framed, axis=-1), 0, rows - frames)
    if not timing.linear or length == 0:
        return own
    # Every frame that has a next row hands a share of its sum on to that row.
    share = xp.sum(framed * _ramp(signal, timing, width), axis=-1)[..., : rows - 1]
    return own - pad(share, 0, 1) + pad(share, 1, 0)
