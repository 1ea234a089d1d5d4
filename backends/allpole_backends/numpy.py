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

    @_silently
    def svf(self, x: Array, c: Array, state: Array, timing: Timing) -> tuple[Array, Array]:
        batch = np.broadcast_shapes(x.shape[:-1], c.shape[:-2], state.shape[:-1])
        y = np.empty((*batch, x.shape[-1]), x.dtype)
        s1, s2 = _columns(np.broadcast_to(state, (*batch, 2)))
        for n in range(x.shape[-1]):
            g, k, m0, m1, m2 = _columns(timing.row_at(c, n))
            band = (s1 + g * (x[..., n] - s2)) / (1 + g * (g + k))
            low = s2 + g * band
            y[..., n] = m0 * x[..., n] + m1 * band + m2 * low
            s1, s2 = 2 * band - s1, 2 * low - s2
        return y, np.stack([s1, s2], axis=-1).astype(x.dtype)

    @_silently
    def delay(self, x: Array, samples: Array, state: Array, timing: Timing, cubic: bool) -> Array:
        batch = np.broadcast_shapes(x.shape[:-1], samples.shape[:-2], state.shape[:-1])
        y, line = np.empty((*batch, x.shape[-1]), x.dtype), _line(batch, state, x)
        for n in range(x.shape[-1]):
            y[..., n] = _read(line, n - x.shape[-1], timing.row_at(samples, n), cubic)
        return y

    @_silently
    def comb(
        self,
        x: Array,
        samples: Array,
        b: Array,
        a: Array,
        state: Array,
        timing: Timing,
        cubic: bool,
    ) -> tuple[Array, Array]:
        rows = (each.shape[:-2] for each in (samples, b, a))
        batch, length = np.broadcast_shapes(x.shape[:-1], *rows, state.shape[:-1]), x.shape[-1]
        state = np.broadcast_to(state, (*batch, state.shape[-1]))
        ends = state.shape[-1] - a.shape[-1] + np.array([1 - b.shape[-1], 0])
        past_y, past_v, past_w = np.split(state, ends, axis=-1)  # Each has the newest first.
        line = _line(batch, past_y, x)  # y takes the place of x, sample by sample.
        for n in range(length):
            v = _read(line, n - length, timing.row_at(samples, n), cubic)
            recent_v = np.concatenate([v[..., None], past_v], axis=-1)
            w = (timing.row_at(b, n) * recent_v).sum(-1) - (timing.row_at(a, n) * past_w).sum(-1)
            line[..., n - length] += w
            past_v, past_w = (
                recent_v[..., :-1],
                np.concatenate([w[..., None], past_w], -1)[..., :-1],
            )
        final = np.concatenate([line[..., ::-1][..., : ends[0]], past_v, past_w], axis=-1)
        return line[..., 1 + ends[0] :].copy(), final

    @_silently
    def sparse(self, x: Array, a: Array, lags: Array) -> Array:
        line = _line(x.shape[:-1], x[..., :0], x)
        for n in range(x.shape[-1]):
            past = np.take_along_axis(line, _places(line, 1 + n, lags[..., n, :]), axis=-1)
            line[..., 1 + n] -= (a[..., n, :] * past).sum(axis=-1)
        return line[..., 1:].copy()

    @_silently
    def sparse_adjoint(self, grad_y: Array, a: Array, lags: Array) -> Array:
        line = _line(grad_y.shape[:-1], grad_y[..., :0], grad_y)
        rows = [axis[..., None] for axis in np.indices(line.shape[:-1])]
        for n in reversed(range(grad_y.shape[-1])):
            shares = a[..., n, :].conj() * line[..., 1 + n, None]
            np.subtract.at(line, (*rows, _places(line, 1 + n, lags[..., n, :])), shares)
        return line[..., 1:].copy()


def _columns(rows: Array) -> Array:
    """In single precision, `1 + g * (g + k)` would round away the damping of a low resonance."""
    return np.moveaxis(rows.astype(np.float64), -1, 0)


def _line(batch: tuple[int, ...], state: Array, signal: Array) -> Array:
    """Join a zero, which stands for all earlier samples, the state and the signal."""
    parts = np.zeros(1, signal.dtype), state[..., ::-1], signal
    return np.concatenate([np.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


def _places(line: Array, now: int, lags: Array) -> Array:
    places = np.nan_to_num(now - lags.real.astype(np.float64)).clip(0, now).astype(np.intp)
    return np.broadcast_to(places, (*line.shape[:-1], places.shape[-1]))


def _read(line: Array, now: int, samples: Array, cubic: bool) -> Array:
    """Read `samples` before `line[now]`, by Lagrange's polynomial through the nearest samples."""
    whole, steps = np.floor(samples.real), np.array([-1, 0, 1, 2] if cubic else [0, 1], np.int8)
    near = np.take_along_axis(line, _places(line, line.shape[-1] + now, whole + steps), axis=-1)
    fraction, total = samples.real - whole, np.zeros(near.shape[:-1], near.dtype)
    for index, step in enumerate(steps):
        others = steps[steps != step]
        total += ((fraction - others) / (step - others)).prod(axis=-1) * near[..., index]
    return total
