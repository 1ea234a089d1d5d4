"""The filter at each sample, held still. `a` is a finite NumPy array, `(filters, rows, M)`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allpole._core.operands import rows_at
from allpole.design import direct_to_reflection
from allpole.protocol import Array, Timing

_BLOCK_COEFFICIENTS = 2**16  # Small enough to stay in the cache.
_ROOTED_PER_ROUND = 8
_RADIUS_RESOLUTION = 1e-9


class Pole(NamedTuple):
    radius: float
    filter: int
    sample: int


def largest_pole(a: Array, timing: Timing, length: int) -> Pole:
    """Find the largest pole at any sample, while finding the roots of very few rows.

    The Schur-Cohn test is far cheaper than roots, and discards each row whose poles lie within
    the largest radius so far. A few of the other rows are solved, which raises that radius.
    """
    samples = _row_samples(a, timing, length)
    # Up to real order 2, the rows within any radius form a convex set: none between two is worse.
    if timing.linear and a.shape[-1] > (1 if np.iscomplexobj(a) else 2):
        samples = np.arange(samples[-1] + 1)
    # A coarse look first, or a rising radius would have to be chased through every block.
    coarse = samples[_spread(len(samples), 4 * _ROOTED_PER_ROUND)]
    best = Pole(-1.0, 0, 0)
    for chosen in (coarse, samples) if len(coarse) < len(samples) else (samples,):
        for first, block_samples, rows in _blocks(a, timing, chosen):
            radius, index = _largest_above(rows, best.radius)
            if index is not None:
                offset, column = divmod(index, len(block_samples))
                best = Pole(radius, first + offset, int(block_samples[column]))
    return best


def largest_noise_gains(a: Array, timing: Timing, length: int) -> Array:
    """Return, for each filter, the largest RMS gain that any of its rows has for white noise."""
    power = np.ones(len(a))
    for first, samples, rows in _blocks(a, timing, _row_samples(a, timing, length)):
        # Rounding can take |k| just past 1 in a very resonant row, whose gain is still huge.
        gains = 1 / abs(np.prod(1 - abs(direct_to_reflection(rows)) ** 2, axis=-1))
        largest = np.fmax.reduce(gains.reshape(-1, len(samples)), axis=-1)
        own = power[first : first + len(largest)]
        np.fmax(own, largest, out=own)
    return np.sqrt(power)


def _row_samples(a: Array, timing: Timing, length: int) -> Array:
    """Where each row holds. A row beyond the signal's end counts as far as it is approached."""
    last = min(length - 1, (a.shape[1] - 1) * timing.hop)
    return np.append(np.arange(0, last, timing.hop), last)


def _blocks(a: Array, timing: Timing, samples: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield the first filter of a block, its samples, and its `(filters * samples, M)` rows."""
    order = a.shape[-1]
    block_rows = max(_BLOCK_COEFFICIENTS // order, 1)
    filters = max(block_rows // len(samples), 1)
    for first in range(0, len(a), filters):
        wide = a[first : first + filters].astype(np.promote_types(a.dtype, float), copy=False)
        for start in range(0, len(samples), block_rows):
            part = samples[start : start + block_rows]
            # In this layout NumPy's inner loops run along the rows, not the few coefficients.
            yield first, part, np.asfortranarray(rows_at(wide, part, timing).reshape(-1, order))


def _largest_above(rows: Array, radius: float) -> tuple[float, int | None]:
    """Return the largest pole radius and its row, or `radius` and None if no row exceeds that."""
    found, margin = None, _RADIUS_RESOLUTION
    indices, lags = np.arange(len(rows)), np.arange(1, rows.shape[-1] + 1)
    while True:
        if radius >= 0:
            bound = radius + margin * max(radius, 1)
            outside = ~(abs(direct_to_reflection(rows / bound**lags)) < 1).all(axis=-1)
            rows, indices = np.asfortranarray(rows[outside]), indices[outside]
        if len(rows) == 0:
            return radius, found
        picked = _spread(len(rows), _ROOTED_PER_ROUND)
        radii = _pole_radii(rows[picked])
        if radii.max() <= radius + margin * max(radius, 1):
            margin *= 4  # The test passed these on by rounding alone: it resolves no finer.
        if radii.max() > radius:
            radius, found = float(radii.max()), int(indices[picked[radii.argmax()]])
        rows, indices = np.delete(rows, picked, axis=0), np.delete(indices, picked)


def _spread(size: int, count: int) -> Array:
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def _pole_radii(rows: Array) -> Array:
    companions = np.tile(np.eye(rows.shape[-1], k=-1, dtype=rows.dtype), (len(rows), 1, 1))
    companions[:, 0] = -rows
    return abs(np.linalg.eigvals(companions)).max(axis=-1)
