"""The generic `svf`: its states `s1, s2, s1, s2, ...` are one signal through an all-pole filter.

`backend` is a `protocol.Backend`.
"""

from typing import Any

from allpole._core.arrays import Array
from allpole._core.generic import namespace, pad, rows_gradient, upsample, with_history
from allpole._core.timing import Timing


def run(backend: Any, x: Array, c: Array, state: Array, timing: Timing) -> tuple[Array, Array]:
    g, k, m0, m1, m2 = _columns(c, timing, x.shape[-1])
    band, low, final = _integrate(backend, x, g, k, state)
    return m0 * x + m1 * band + m2 * low, final


def adjoint(
    backend: Any,
    grad_y: Array,
    grad_final: Array,
    c: Array,
    x: Array,
    state: Array,
    timing: Timing,
    want_c: bool,
) -> tuple[Array, Array | None, Array]:
    xp, length = namespace(grad_y), grad_y.shape[-1]
    g, k, m0, m1, m2 = _columns(c, timing, length)
    # `band` and `low` are the means of a state before the sample and after it.
    half = _interleaved(m1 * grad_y, m2 * grad_y) / 2
    seeds = pad(half, 0, 2) + pad(half, 2, 0) + pad(grad_final, 2 * length, 0)
    later, past = seeds[..., 2:], _past(state)
    grads, _, grad_past = backend.adjoint(later, _rows(g, k), later, past, Timing(), False)
    grad_state = seeds[..., :2] + xp.flip(grad_past[..., :2], axis=-1)
    p = 2 * grads[..., 1::2]
    t = (2 * grads[..., ::2] + g * p) / (1 + g * (g + k))
    grad_c = None
    if want_c:
        band, low, _ = _integrate(backend, x, g, k, state)
        grad_g, grad_k = p * band + t * (x - low - (g + k) * band), -t * g * band
        mixes = grad_y * x, grad_y * band, grad_y * low
        grad_c = rows_gradient((grad_g, grad_k, *mixes), c, timing)
    return m0 * grad_y + g * t, grad_c, grad_state


def _columns(c: Array, timing: Timing, length: int) -> list[Array]:
    xp, shape = namespace(c), (*c.shape[:-2], length)
    return [xp.broadcast_to(upsample(c[..., i], timing, length), shape) for i in range(5)]


def _interleaved(first: Array, second: Array) -> Array:
    xp = namespace(first)
    return xp.reshape(xp.stack([first, second], axis=-1), (*first.shape[:-1], 2 * first.shape[-1]))


def _past(state: Array) -> Array:
    return pad(namespace(state).flip(state, axis=-1), 0, 1)


def _rows(g: Array, k: Array) -> Array:
    """Each new state comes from the two old ones: at lags 2 and 1 for `s1`, 3 and 2 for `s2`."""
    xp, drive = namespace(g), 2 * g / (1 + g * (g + k))
    none = xp.zeros_like(drive)
    pairs = (drive, none), (drive * (g + k) - 1, drive * g - 1), (none, -drive)
    return xp.stack([_interleaved(*pair) for pair in pairs], axis=-1)


def _integrate(backend: Any, x: Array, g: Array, k: Array, state: Array) -> tuple[Array, ...]:
    """Return `band`, `low` and the next state."""
    xp, scale = namespace(x), 1 + g * (g + k)
    driven = 2 * g / scale * x
    states = backend.forward(_interleaved(driven, g * driven), _rows(g, k), _past(state), Timing())
    states = with_history(states, xp.flip(state, axis=-1))
    s1, s2 = states[..., :-2:2], states[..., 1::2]
    band = (s1 + g * (x - s2[..., :-1])) / scale
    final = xp.stack([states[..., -2], states[..., -1]], axis=-1)
    return band, (s2[..., :-1] + s2[..., 1:]) / 2, final
