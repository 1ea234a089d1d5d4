"""The oracle with no recursion: `y[n] = x[n] + sum(b_d(n) * x[n-d])`.

`b_d(n)` sums over the ways of stepping back by `d` samples. A step of size `i` from sample `m`
gives the factor `-a[m, i-1]`. The state is the input before sample 0, where the stepping ends.
The number of ways doubles with each sample, so this suits only a handful of them.
"""

import functools
from collections.abc import Iterator

import numpy as np

from allpole.verify._system import System


def unrolled(system: System, grad_y: np.ndarray) -> tuple[np.ndarray, System]:
    """Return the output of an all-pole filter and, by the product rule, its gradients."""
    *batch, length, order = system.a.shape
    starts, ends, steps = _walks(length, order)
    inputs = np.concatenate([system.past_y[..., ::-1], system.x], axis=-1)
    table = np.concatenate([-system.a.reshape(*batch, -1), np.ones((*batch, 1))], axis=-1)
    factors, reached, grad_term = table[..., steps], inputs[..., ends], grad_y[..., starts]

    y, grad_inputs, grad_table = (np.zeros(v.shape, inputs.dtype) for v in (grad_y, inputs, table))
    weights = factors.prod(axis=-1)
    _add_at(y, starts, weights * reached)
    _add_at(grad_inputs, ends, grad_term * weights.conj())
    for position in range(length):
        others = np.delete(factors, position, axis=-1).prod(axis=-1)
        _add_at(grad_table, steps[:, position], grad_term * (others * reached).conj())
    return y, system._replace(
        x=grad_inputs[..., order:],
        a=-grad_table[..., :-1].reshape(system.a.shape),
        past_y=grad_inputs[..., :order][..., ::-1],
    )


@functools.cache
def _walks(length: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List every walk: its first sample, its last (counted from the oldest of the state), and
    where its factors stand in the flattened `a`, padded with the place just past the end."""

    def walks_from(m: int) -> Iterator[tuple[int, list[int]]]:
        yield m, []
        for size in range(1, order + 1 if m >= 0 else 0):
            for end, rest in walks_from(m - size):
                yield end, [m * order + size - 1, *rest]

    walks = [
        (n, end + order, steps + [length * order] * (length - len(steps)))
        for n in range(length)
        for end, steps in walks_from(n)
    ]
    starts, ends, steps = map(np.array, zip(*walks, strict=True))
    return starts, ends, steps


def _add_at(totals: np.ndarray, places: np.ndarray, terms: np.ndarray) -> None:
    """Add along the last axis, where `places` may repeat."""
    np.add.at(totals.T, places, terms.T)
