"""The generic `delay` and `comb`. `backend` is a `protocol.Backend`.

A delay reads a few samples and weighs them. In a loop, that makes an all-pole filter with few taps.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from allpole._core import generic
from allpole._core.arrays import Array, library_of
from allpole._core.generic import conj, namespace, pad, state_adjoint, upsample, with_history
from allpole._core.timing import Timing

_DENSE_NUMBERS = 2**22  # In one block of dense rows.


class _Taps:
    """Where a delay reads at each sample, and with what weights. `reach` is the oldest lag kept."""

    def __init__(
        self, samples: Array, timing: Timing, cubic: bool, length: int, reach: int
    ) -> None:
        xp, self._cubic = namespace(samples), cubic
        moving = upsample(_real(samples[..., 0]), timing, length)
        moving = xp.broadcast_to(moving, (*moving.shape[:-1], length))
        whole, beyond = xp.floor(moving), xp.full_like(moving, reach + 2)
        self._fraction = moving - whole
        # A delay of NaN reads somewhere in range, and its weights pass the NaN on.
        whole = xp.where(whole > 0, xp.minimum(whole, beyond), xp.zeros_like(whole))
        whole = xp.astype(whole, xp.int64)
        self.lags = [whole + step for step in ((-1, 0, 1, 2) if cubic else (0, 1))]

    def weights(self) -> list[Array]:
        f = self._fraction
        if not self._cubic:
            return [1 - f, f]
        inner, outer = f * (f - 1) / 6, (f + 1) * (f - 2) / 2
        return [inner * (2 - f), outer * (f - 1), -outer * f, inner * (f + 1)]

    def slopes(self) -> list[Array]:
        """The weights' derivatives in the delay."""
        f = self._fraction
        if not self._cubic:
            return [-1, 1]
        half = f * f / 2
        return [f - half - 1 / 3, 3 * half - 2 * f - 0.5, 1 + f - 3 * half, half - 1 / 6]

    def places(self, shape: tuple[int, ...], past: int) -> Iterator[Array]:
        """Index a line that has a zero, then `past` samples, and then a signal of this shape."""
        xp = namespace(self._fraction)
        now = xp.arange(shape[-1], device=self._fraction.device) + (past + 1)
        for lag in self.lags:
            place = now - xp.maximum(lag, xp.zeros_like(lag))
            yield xp.broadcast_to(xp.maximum(place, xp.zeros_like(place)), shape)

    def read(self, x: Array, state: Array, factors: list[Array]) -> Array:
        line = pad(with_history(x, state), 1, 0)
        batch = np.broadcast_shapes(line.shape[:-1], self._fraction.shape[:-1])
        line = namespace(x).broadcast_to(line, (*batch, line.shape[-1]))
        places = self.places((*batch, x.shape[-1]), state.shape[-1])
        return sum(w * _gather(line, place) for w, place in zip(factors, places, strict=True))


def delay(x: Array, samples: Array, state: Array, timing: Timing, cubic: bool) -> Array:
    taps = _Taps(samples, timing, cubic, x.shape[-1], x.shape[-1] + state.shape[-1])
    return taps.read(x, state, taps.weights())


def delay_adjoint(
    backend: Any,
    grad_y: Array,
    samples: Array,
    x: Array,
    state: Array,
    timing: Timing,
    cubic: bool,
    want_samples: bool,
) -> tuple[Array, Array | None, Array]:
    xp, length, past = namespace(grad_y), grad_y.shape[-1], state.shape[-1]
    taps = _Taps(samples, timing, cubic, length, length + past)
    places = xp.concat(list(taps.places(grad_y.shape, past)), axis=-1)
    shares = xp.concat([weight * grad_y for weight in taps.weights()], axis=-1)
    line = _scatter(backend, shares, places, 1 + past + length)
    grad_samples = None
    if want_samples:
        moved = _real(grad_y * conj(taps.read(x, state, taps.slopes())))
        grad_samples = xp.astype(generic.rows_gradient([moved], samples, timing), samples.dtype)
    return line[..., 1 + past :], grad_samples, xp.flip(line[..., 1 : 1 + past], axis=-1)


class Loop:
    """The `comb` whose delay gives `v = delay(y)`, and whose filter gives `w = iir(v) = y - x`."""

    def __init__(
        self,
        backend: Any,
        samples: Array,
        b: Array,
        a: Array,
        state: Array,
        timing: Timing,
        cubic: bool,
    ) -> None:
        self._backend, self._timing, self._cubic = backend, timing, cubic
        self._samples, self._b, self._a = samples, b, a
        self._past_y, self._past_v, self._past_w = self._split(state)

    def run(self, x: Array) -> tuple[Array, Array]:
        backend, xp, timing = self._backend, namespace(x), self._timing
        batch = np.broadcast_shapes(x.shape[:-1], self._a.shape[:-2])
        x = xp.broadcast_to(x, (*batch, x.shape[-1]))  # An `a` of order 0 is not met again.
        # All that `w` gets from outside the loop: from `x`, and from the state.
        driven = backend.fir(self._delayed(x), self._b, self._past_v, timing)
        if self._a.shape[-1]:
            driven = driven - backend.fir(
                xp.zeros_like(x), pad(self._a, 1, 0), self._past_w, timing
            )
        w = backend.sparse(driven, *self._sparse_rows(x.shape[-1]))
        y = x + w
        v = xp.broadcast_to(self._delayed(y), y.shape) if self._past_v.shape[-1] else y
        pairs = (y, self._past_y), (v, self._past_v), (w, self._past_w)
        return y, xp.concat([generic.next_state(s, None, past, s) for s, past in pairs], axis=-1)

    def adjoint(
        self, grad_y: Array, grad_state: Array, y: Array, want_samples: bool, *wants: bool
    ) -> tuple[Array, Array | None, Array | None, Array | None, Array]:
        backend, xp, timing, (want_b, want_a) = self._backend, namespace(y), self._timing, wants
        seeds = (state_adjoint(part, y.shape[-1]) for part in self._split(grad_state))
        (seed_y, old_y), (seed_v, old_v), (seed_w, old_w) = seeds
        grad_y, line = grad_y + seed_y, (self._samples, y, self._past_y, timing, self._cubic)
        seed_w = seed_w + grad_y
        if self._past_v.shape[-1]:
            seed_w = seed_w + backend.delay_adjoint(seed_v, *line, False)[0]
        grad = backend.sparse_adjoint(seed_w, *self._sparse_rows(y.shape[-1]))

        v = w = self._delayed(y) if want_b or want_a else y
        grad_v, grad_b, new_v = backend.fir_adjoint(grad, self._b, v, self._past_v, timing, want_b)
        fed_back, grad_samples, new_y = backend.delay_adjoint(grad_v + seed_v, *line, want_samples)
        if want_a:  # As `y - x`, a faint `w` would have few digits.
            w = backend.fir(v, self._b, self._past_v, timing)
            w = backend.forward(w, self._a, self._past_w, timing)
        a = pad(self._a, 1, 0)
        _, grad_a, new_w = backend.fir_adjoint(-grad, a, w, self._past_w, timing, want_a)
        grad_state = xp.concat([old_y + new_y, old_v + new_v, old_w + new_w], axis=-1)
        grad_a = grad_a[..., 1:] if want_a else None
        return grad_y + fed_back, grad_samples, grad_b, grad_a, grad_state

    def _split(self, state: Array) -> tuple[Array, Array, Array]:
        poles = state.shape[-1] - self._a.shape[-1]
        zeros = poles - (self._b.shape[-1] - 1)
        return state[..., :zeros], state[..., zeros:poles], state[..., poles:]

    def _delayed(self, y: Array) -> Array:
        return self._backend.delay(y, self._samples, self._past_y, self._timing, self._cubic)

    def _sparse_rows(self, length: int) -> tuple[Array, Array]:
        """Return the coefficients and the lags by which `w` feeds itself."""
        xp, b, a, timing = namespace(self._b), self._b, self._a, self._timing
        taps = _Taps(self._samples, timing, self._cubic, length, length)
        one = xp.ones_like(taps.lags[0])
        rows = [upsample(a[..., i], timing, length) for i in range(a.shape[-1])]
        lags = [one * (i + 1) for i in range(a.shape[-1])]
        for weight, lag in zip(taps.weights(), taps.lags, strict=True):
            for k in range(b.shape[-1]):
                rows.append(-upsample(b[..., k], timing, length) * pad(weight, k, 0)[..., :length])
                lags.append(xp.maximum(pad(lag, k, 0)[..., :length], one) + k)
        stacked = xp.stack(xp.broadcast_arrays(*rows), axis=-1)
        return stacked, xp.astype(xp.stack(lags, axis=-1), b.dtype)


def through_dense_rows(backend: Any, x: Array, a: Array, lags: Array) -> Array:
    xp, dense = namespace(x), _DenseRows(x, a, lags)
    state, parts = dense.silence, [x[..., :0]]
    for block in dense.blocks:
        parts.append(y := backend.forward(x[..., block], dense.at(block), state, Timing()))
        state = generic.next_state(y, None, state, y)
    return xp.concat(parts, axis=-1)


def back_through_dense_rows(backend: Any, grad_y: Array, a: Array, lags: Array) -> Array:
    xp, dense = namespace(grad_y), _DenseRows(grad_y, a, lags)
    later, parts = dense.silence, [grad_y[..., :0]]
    for block in reversed(dense.blocks):
        seed, older = state_adjoint(later, block.stop - block.start)
        seed = seed + grad_y[..., block]
        grad_x, _, later = backend.adjoint(seed, dense.at(block), seed, older, Timing(), False)
        later = later + older
        parts.append(grad_x)
    return xp.concat(parts[::-1], axis=-1)


class _DenseRows:
    """Spells sparse rows out, for one block of time after another so that memory stays small."""

    def __init__(self, signal: Array, a: Array, lags: Array) -> None:
        xp, (*batch, length) = namespace(signal), signal.shape
        self._a, self._lags, order = a, _real(lags), 1
        if math.prod(lags.shape):  # A lag that reaches past the start reads only silence.
            order = int(xp.max(xp.where(self._lags < length, self._lags, xp.ones_like(self._lags))))
        self._all = xp.astype(xp.arange(1, order + 1, device=a.device), self._lags.dtype)
        self.silence = xp.zeros((*batch, order), dtype=a.dtype, device=a.device)
        step = max(_DENSE_NUMBERS // max(math.prod(batch) * order, 1), 1)
        self.blocks = [slice(n, min(n + step, length)) for n in range(0, length, step)]

    def at(self, block: slice) -> Array:
        xp, a, lags = namespace(self._a), self._a[..., block, :], self._lags[..., block, :]
        taps = ((a[..., j : j + 1], lags[..., j : j + 1]) for j in range(a.shape[-1]))
        return sum(tap * xp.astype(lag == self._all, a.dtype) for tap, lag in taps)


def _real(array: Array) -> Array:
    xp = namespace(array)
    return xp.real(array) if xp.isdtype(array.dtype, "complex floating") else array


def _flat(places: Array, size: int) -> Array:
    """Turn places in rows of `size` numbers into places in all of them, laid end to end."""
    xp, batch = namespace(places), places.shape[:-1]
    starts = xp.reshape(xp.arange(math.prod(batch), device=places.device) * size, (*batch, 1))
    return xp.reshape(places + starts, (-1,))


def _gather(line: Array, places: Array) -> Array:
    if library_of(line) == "torch":
        return line.gather(-1, places)
    xp = namespace(line)
    found = xp.take(xp.reshape(line, (-1,)), _flat(places, line.shape[-1]), axis=0)
    return xp.reshape(found, places.shape)


def _scatter(backend: Any, values: Array, places: Array, size: int) -> Array:
    """The transpose of `_gather`. The array API has none, so all but tensors visit the host."""
    shape = (*values.shape[:-1], size)
    if library_of(values) == "torch":
        return values.new_zeros(shape).scatter_add(-1, places, values)
    on_host = backend.to_numpy(values)
    line = np.zeros(shape, on_host.dtype)
    np.add.at(line.reshape(-1), _flat(backend.to_numpy(places), size), on_host.reshape(-1))
    return backend.from_numpy(line)
