"""The reference backend: the equations, one sample at a time, in NumPy alone."""

import numpy as np

from allpole.protocol import Array, Backend, Timing

# An unstable filter overflows to inf and NaN without a warning, as on every other backend.
_silently = np.errstate(over="ignore", invalid="ignore", under="ignore")


class HostBackend(Backend):
    """A backend that computes on NumPy arrays, and so converts nothing."""

    library = "numpy"

    def unavailable_reason(self) -> str | None:
        return None

    def from_numpy(self, array: Array) -> Array:
        return array

    def to_numpy(self, array: Array) -> Array:
        return array


class NumpyBackend(HostBackend):
    @_silently
    def forward(self, x: Array, a: Array, state: Array, timing: Timing) -> Array:
        batch = np.broadcast_shapes(x.shape[:-1], a.shape[:-2], state.shape[:-1])
        y = np.empty((*batch, x.shape[-1]), x.dtype)
        past = np.broadcast_to(state, (*batch, a.shape[-1]))  # y[n-1], ..., y[n-M]
        for n in range(x.shape[-1]):
            y[..., n] = x[..., n] - (timing.row_at(a, n) * past).sum(axis=-1)
            past = np.concatenate([y[..., n, None], past], axis=-1)[..., :-1]
        return y

    @_silently
    def adjoint(
        self, grad_y: Array, a: Array, y: Array, state: Array, timing: Timing, want_a: bool
    ) -> tuple[Array, Array | None, Array]:
        *batch, length = grad_y.shape
        rows, order = a.shape[-2:]
        shared_axes = tuple(axis for axis in range(len(batch)) if a.shape[axis] == 1)
        # Time runs backwards along these two, and on into the state: y[n-i] follows y[n].
        past = np.concatenate([y[..., ::-1], np.broadcast_to(state, (*batch, order))], axis=-1)
        grad = np.concatenate([grad_y[..., ::-1], np.zeros((*batch, order), y.dtype)], axis=-1)
        grad_a = np.zeros(a.shape, np.promote_types(a.dtype, np.float64)) if want_a else None
        for now, n in enumerate(reversed(range(length))):
            lags = slice(now + 1, now + 1 + order)
            grad_x_n = grad[..., now, None]
            grad[..., lags] -= timing.row_at(a, n).conj() * grad_x_n
            if grad_a is not None:
                grad_a_n = -(grad_x_n * past[..., lags].conj()).sum(shared_axes, keepdims=True)
                k, next_k, weight = timing.locate(n, rows)
                grad_a[..., k, :] += (1 - weight) * grad_a_n
                if next_k != k:
                    grad_a[..., next_k, :] += weight * grad_a_n
        grad_x, grad_state = grad[..., :length][..., ::-1].copy(), grad[..., length:].copy()
        return grad_x, None if grad_a is None else grad_a.astype(a.dtype, copy=False), grad_state

    @_silently
    def smooth(self, x: Array, attack: Array, release: Array, state: Array) -> Array:
        y = np.empty(
            np.broadcast_shapes(x.shape, attack.shape, release.shape, state.shape), x.dtype
        )
        previous = state
        for n in range(x.shape[-1]):
            c: Array = np.where(x[..., n, None] < previous, attack, release)
            y[..., n, None] = previous = c * x[..., n, None] + (1 - c) * previous
        return y
