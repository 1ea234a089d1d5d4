"""The main oracle: every filter as a banded linear system, solved by LAPACK in double precision.

    y[n] + sum(a[n, i-1] * y[n-i]) = sum(b[n, i] * x[n-i])

`forward` has `b = [1]`, `fir` has no `a`, and `smooth`, once it is known where it attacks, has
`b = [c]` and `a = [c - 1]`. Nothing here comes from a backend, the protocol or the API.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import get_lapack_funcs

from allpole.verify._cases import Arrays, Case, sum_to


class System(NamedTuple):
    """A filter with a row for every sample and nothing broadcast, or the gradients in one."""

    x: np.ndarray
    b: np.ndarray
    a: np.ndarray
    past_x: np.ndarray
    past_y: np.ndarray


def expand(case: Case, arguments: Arrays | None = None) -> System:
    """Write out the case's filter, with its own arguments or with others of the same shapes."""
    values = {name: double(value) for name, value in (arguments or case.arguments).items()}
    if case.attacking is None:
        b = upsample(case, values.get("b", np.ones((1, 1))))
        a = upsample(case, values.get("a", np.ones((1, 0))))
    else:
        c = np.where(case.attacking, values["attack"][..., None], values["release"][..., None])
        b, a = c[..., None], c[..., None] - 1
    past_x, past_y = np.split(values["state"], [b.shape[-1] - 1], axis=-1)
    parts = zip((values["x"], b, a, past_x, past_y), (1, 2, 2, 1, 1), strict=True)
    return System(*(np.broadcast_to(p, case.recipe.batch + p.shape[-rank:]) for p, rank in parts))


def collect(case: Case, gradients: System) -> Arrays:
    """The transpose of `expand`: the gradient in each of the case's arguments."""
    full = {"x": gradients.x, "state": np.concatenate(gradients[-2:], axis=-1)}
    if case.attacking is not None:
        grad_c = gradients.b[..., 0] + gradients.a[..., 0]
        full["attack"] = np.sum(grad_c, axis=-1, where=case.attacking)
        full["release"] = np.sum(grad_c, axis=-1, where=~case.attacking)
    for name in case.arguments.keys() & {"b", "a"}:
        full[name] = downsample(case, getattr(gradients, name), case.arguments[name].shape[-2])
    return {name: sum_to(full[name], value.shape) for name, value in case.arguments.items()}


def output(system: System) -> np.ndarray:
    driven = np.einsum("...i,...i", system.b, _lags(system.x, system.past_x))
    right_side = np.concatenate([system.past_y[..., ::-1], driven], axis=-1)
    return _solve(system.a, right_side, transposed=False)[..., system.a.shape[-1] :]


def final_state(system: System, y: np.ndarray) -> np.ndarray:
    """The newest inputs and then the newest outputs, as far back as the system's past goes."""
    halves = (system.x, system.past_x), (y, system.past_y)
    return np.concatenate(
        [np.concatenate([new[..., ::-1], old], -1)[..., : old.shape[-1]] for new, old in halves], -1
    )


def gradients(system: System, grad_y: np.ndarray) -> System:
    """Differentiate by solving the conjugate transpose of the system."""
    order, zeros, length = system.a.shape[-1], system.past_x.shape[-1], system.x.shape[-1]
    right_side = np.concatenate([np.zeros_like(system.past_y), grad_y], axis=-1)
    solution = _solve(system.a.conj(), right_side, transposed=True)
    grad_past_y, grad_driven = np.split(solution, [order], axis=-1)
    grad_inputs = np.zeros((*grad_y.shape[:-1], zeros + length), solution.dtype)
    for lag in range(zeros + 1):
        grad_inputs[..., zeros - lag :][..., :length] += grad_driven * system.b[..., lag].conj()
    return System(
        x=grad_inputs[..., zeros:],
        b=grad_driven[..., None] * _lags(system.x.conj(), system.past_x.conj()),
        a=-grad_driven[..., None] * _lags(output(system).conj(), system.past_y.conj())[..., 1:],
        past_x=grad_inputs[..., :zeros][..., ::-1],
        past_y=grad_past_y[..., ::-1],
    )


def upsample(case: Case, rows: np.ndarray) -> np.ndarray:
    """Give every sample its own row of coefficients."""
    before, after, weight = _neighbours(case, rows.shape[-2])
    if not weight.any():
        return rows[..., before, :]
    return (1 - weight) * rows[..., before, :] + weight * rows[..., after, :]


def downsample(case: Case, per_sample: np.ndarray, count: int) -> np.ndarray:
    """The transpose of `upsample` from `count` rows."""
    if count == 1:
        return per_sample.sum(axis=-2, keepdims=True)
    if not case.options:
        return per_sample
    before, after, weight = _neighbours(case, count)
    rows = np.zeros((*per_sample.shape[:-2], count, per_sample.shape[-1]), double(per_sample).dtype)
    np.add.at(rows.swapaxes(0, -2), before, ((1 - weight) * per_sample).swapaxes(0, -2))
    if weight.any():
        np.add.at(rows.swapaxes(0, -2), after, (weight * per_sample).swapaxes(0, -2))
    return rows


def double(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, np.promote_types(array.dtype, np.float64))


def _neighbours(case: Case, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each sample: the rows on either side of it, and the weight of the later one."""
    hop = case.options.get("hop", 1)
    frame, offset = np.divmod(np.arange(case.recipe.length), hop)
    moving = (frame + 1 < count) & (case.options.get("interpolation") == "linear")
    before = np.minimum(frame, count - 1)
    return before, before + moving, (moving * offset / hop)[:, None]


def _lags(signal: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Return `signal[n - i]` at `[..., n, i]`, as far back as `past` goes."""
    width = past.shape[-1] + 1
    if signal.shape[-1] == 0:
        return np.zeros((*signal.shape, width))
    whole = np.concatenate([past[..., ::-1], signal], axis=-1)
    return sliding_window_view(whole, width, axis=-1)[..., ::-1]


def _solve(a: np.ndarray, right_side: np.ndarray, *, transposed: bool) -> np.ndarray:
    """Solve for all batch rows as one system, in which each state sample is its own equation."""
    order = a.shape[-1]
    if order == 0 or right_side.size == 0:
        return right_side
    band = np.zeros((*right_side.shape, order + 1), np.result_type(a, right_side))
    band[..., order:, :order] = a[..., ::-1]
    # Read by columns, the rows of coefficients are LAPACK's storage for the transposed matrix.
    (solve,) = get_lapack_funcs(("tbtrs",), (band,))
    solution, _ = solve(
        band.reshape(-1, order + 1).T,
        right_side.reshape(-1, 1),
        trans="N" if transposed else "T",
        diag="U",
    )
    return solution.reshape(right_side.shape)
