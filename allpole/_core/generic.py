"""The optional half of the backend protocol, built on `forward`, `adjoint` and the array API.

The FIR pieces take one tap at a time, so they hold no samples x order array at control rate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from allpole._core.timing import Timing

if TYPE_CHECKING:
    from allpole.protocol import Array, Backend


def tangent(
    backend: Backend,
    dx: Array,
    da: Array,
    dstate: Array,
    a: Array,
    y: Array,
    state: Array,
    timing: Timing,
) -> Array:
    if a.shape[-1]:
        dx = dx - backend.fir(_delayed(y, state), da, state[..., 1:], timing)
    return backend.forward(dx, a, dstate, timing)


def fir(x: Array, b: Array, state: Array, timing: Timing) -> Array:
    length, order = x.shape[-1], state.shape[-1]
    past = _with_history(x, state)
    return sum(
        _upsample(b[..., lag], timing, length) * past[..., order - lag : order - lag + length]
        for lag in range(order + 1)
    )


def fir_adjoint(
    grad_y: Array, b: Array, x: Array, state: Array, timing: Timing, want_b: bool
) -> tuple[Array, Array | None, Array]:
    xp = _namespace(grad_y)
    length, order = grad_y.shape[-1], b.shape[-1] - 1
    grad_past: Array = sum(
        _pad(grad_y * _conj(_upsample(b[..., lag], timing, length)), order - lag, lag)
        for lag in range(order + 1)
    )
    grad_b = None
    if want_b:
        past = _conj(_with_history(x, state))
        products = (grad_y * past[..., lag : lag + length] for lag in range(order, -1, -1))
        taps = [sum_to_shape(_downsample(p, timing, b.shape[-2]), b.shape[:-1]) for p in products]
        grad_b = xp.stack(taps, axis=-1)
    return grad_past[..., order:], grad_b, xp.flip(grad_past[..., :order], axis=-1)


def iir(backend: Backend, x: Array, b: Array, a: Array, state: Array, timing: Timing) -> Array:
    zeros = b.shape[-1] - 1
    driven = backend.fir(x, b, state[..., :zeros], timing)
    return backend.forward(driven, a, state[..., zeros:], timing)


def iir_adjoint(
    backend: Backend,
    grad_y: Array,
    b: Array,
    a: Array,
    x: Array,
    y: Array,
    state: Array,
    timing: Timing,
    want_b: bool,
    want_a: bool,
) -> tuple[Array, Array | None, Array | None, Array]:
    zeros = b.shape[-1] - 1
    inputs, outputs = state[..., :zeros], state[..., zeros:]
    grad_driven, grad_a, grad_outputs = backend.adjoint(grad_y, a, y, outputs, timing, want_a)
    grad_x, grad_b, grad_inputs = backend.fir_adjoint(grad_driven, b, x, inputs, timing, want_b)
    return grad_x, grad_b, grad_a, _namespace(y).concat([grad_inputs, grad_outputs], axis=-1)


def smooth(backend: Backend, x: Array, attack: Array, release: Array, state: Array) -> Array:
    """Guess where the filter attacks, run that linear filter, and correct the guess.

    The output is right up to the first wrong guess, so each round settles at least one more
    sample. It is Newton's method on a piecewise linear system, and takes few rounds in practice.
    """
    xp = _namespace(x)
    attacking = x < state
    for _ in range(x.shape[-1] + 1):
        c = xp.where(attacking, attack, release)
        y = backend.forward(c * x, (c - 1)[..., None], state, Timing())
        guess, attacking = attacking, x < _delayed(y, state)
        if xp.all(guess == attacking):
            break
    return y


def smooth_adjoint(
    backend: Backend,
    grad_y: Array,
    x: Array,
    attack: Array,
    release: Array,
    y: Array,
    state: Array,
) -> tuple[Array, Array, Array, Array]:
    xp = _namespace(y)
    previous = _delayed(y, state)
    attacking = x < previous
    c = xp.where(attacking, attack, release)
    g, _, grad_state = backend.adjoint(grad_y, (c - 1)[..., None], y, state, Timing(), False)
    grad_c, zero = g * (x - previous), xp.zeros_like(state)
    grad_attack = xp.sum(xp.where(attacking, grad_c, zero), axis=-1, keepdims=True)
    grad_release = xp.sum(xp.where(attacking, zero, grad_c), axis=-1, keepdims=True)
    return g * c, grad_attack, grad_release, grad_state


def sum_to_shape(array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting from `shape`, which has as many axes as the array."""
    axes = tuple(axis for axis, size in enumerate(shape) if size != array.shape[axis])
    return _namespace(array).sum(array, axis=axes, keepdims=True) if axes else array


def _namespace(array: Array) -> Any:
    from array_api_compat import array_namespace  # Keeps `import allpole` quick.

    return array_namespace(array)


def _conj(array: Array) -> Array:
    xp = _namespace(array)
    return xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array


def _with_history(signal: Array, state: Array) -> Array:
    """Put the state in front of the signal, in time order."""
    xp = _namespace(signal)
    batch = np.broadcast_shapes(signal.shape[:-1], state.shape[:-1])
    parts = [xp.flip(state, axis=-1), signal]
    return xp.concat([xp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


def _delayed(signal: Array, state: Array) -> Array:
    # Cutting before joining leaves the result contiguous, which saves a kernel a copy.
    return _with_history(signal[..., :-1], state[..., :1])[..., : signal.shape[-1]]


def _pad(array: Array, before: int, after: int) -> Array:
    xp = _namespace(array)
    front, back = (
        xp.zeros((*array.shape[:-1], size), dtype=array.dtype, device=array.device)
        for size in (before, after)
    )
    return xp.concat([front, array, back], axis=-1)


def _ramp(like: Array, timing: Timing, width: int) -> Array:
    """The weight of the next row at the first `width` samples of a frame."""
    xp = _namespace(like)
    return xp.astype(xp.arange(width, device=like.device), like.dtype) / timing.hop


def _upsample(tap: Array, timing: Timing, length: int) -> Array:
    """Bring one tap from `(..., rows)` to a shape that broadcasts against the signal."""
    if tap.shape[-1] == 1:
        return tap
    if timing.hop == 1 or length == 0:
        return tap[..., :length]
    xp = _namespace(tap)
    frames, width = -(-length // timing.hop), min(timing.hop, length)
    start = tap[..., :frames, None]
    if timing.linear:
        end = xp.concat([tap[..., 1:], tap[..., -1:]], axis=-1)[..., :frames, None]
        framed = start + _ramp(tap, timing, width) * (end - start)
    else:
        framed = xp.broadcast_to(start, (*start.shape[:-1], width))
    return xp.reshape(framed, (*tap.shape[:-1], frames * width))[..., :length]


def _downsample(signal: Array, timing: Timing, rows: int) -> Array:
    """The transpose of `_upsample`."""
    xp = _namespace(signal)
    length = signal.shape[-1]
    if rows == 1:
        return xp.sum(signal, axis=-1, keepdims=True)
    frames, width = -(-length // timing.hop), min(timing.hop, length)
    padded = _pad(signal, 0, frames * width - length)
    framed = xp.reshape(padded, (*signal.shape[:-1], frames, width))
    own = _pad(xp.sum(framed, axis=-1), 0, rows - frames)
    if not timing.linear or length == 0:
        return own
    # Every frame that has a next row hands a share of its sum on to that row.
    share = xp.sum(framed * _ramp(signal, timing, width), axis=-1)[..., : rows - 1]
    return own - _pad(share, 0, 1) + _pad(share, 1, 0)
