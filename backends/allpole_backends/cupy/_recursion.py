"""Launches the recursive filters: over the batch, or over time as well, in chunks."""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from allpole.protocol import Array
from allpole_backends.cupy._kernels import WARP, instantiate, wide
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._operands import Chunks, Links, Timeline, strided

ChunkRule = Callable[[int, int, int], int]
"""From batch rows, samples and order to the samples in a chunk."""

# A row that is not accurate after these rounds is run again sequentially. A round that no row
# needs costs only its launches. Single precision is computed in double, and seldom needs any.
SINGLE_CORRECTIONS, DOUBLE_CORRECTIONS = 1, 6
NEWTON_STEPS = 16

# Estimates, not measurements: about where extra launches and extra arithmetic begin to pay.
_SHORTEST_CHUNKED_SIGNAL = 2048
_THREADS_THAT_FILL_A_DEVICE = 8192

_STATE_BYTES_IN_REGISTERS = 256


class _Pass(IntEnum):
    PROBE, REST, WRITE, CORRECT = range(4)


def chunk_length(rows: int, length: int, order: int) -> int:
    """The default rule. It sees only shapes, so the rounding does not depend on the device."""
    passes = order + 3
    if length < _SHORTEST_CHUNKED_SIGNAL or rows * passes > _THREADS_THAT_FILL_A_DEVICE:
        return length
    # The root balances the passes against the scan. With the square of the order, the transitions
    # hold no more numbers than the output.
    return -(-max(math.isqrt(length), order**2) // WARP) * WARP


def recurse(
    launcher: Launcher,
    rule: ChunkRule,
    x: Array,
    a: Array,
    boundary: Array,
    y: Array,
    time: Timeline,
    *,
    reverse: bool,
) -> None:
    """Fill `y` with the filter's output from the state `boundary`.

    With `reverse`, fill `y` and `boundary` with the gradients in the signal and the state.
    """
    batch, order, dtype = y.shape[:-1], a.shape[-1], y.dtype
    rows, precise = math.prod(batch), wide(dtype)
    if order == 0:
        y[...] = x
        return
    x, a, boundary, y = (strided(array, batch) for array in (x, a, boundary, y))
    if order * precise.itemsize > _STATE_BYTES_IN_REGISTERS:
        name = "high_order_adjoint" if reverse else "high_order_forward"
        kernel = instantiate("high_order.cu", name, WARP, dtype)
        launcher.launch(kernel, rows, 1, x, a, boundary, y, time, rows, order)
        return

    whole = Chunks(rows, 1, time.length)
    chunks = _cut(launcher, whole, rule(rows, time.length, order))
    arithmetic = dtype if chunks is whole else precise
    kernel = instantiate("recursion.cu", "run_chunks", WARP, dtype, arithmetic, order, reverse)
    if chunks is whole:
        launcher.launch(
            kernel, rows, WARP, x, a, boundary, y, time, whole, Links(), None, _Pass.WRITE
        )
        return

    first_moving = launcher.empty((rows,), np.dtype(np.int64))
    links = _links(launcher, chunks, order, precise)._replace(first_moving=first_moving)
    ends = launcher.empty((rows, chunks.per_row, order), precise)

    def run(chunks: Chunks, kind: _Pass) -> None:
        signal, items = y if kind is _Pass.CORRECT else x, rows * chunks.per_row
        launcher.launch(
            kernel, items, WARP, signal, a, boundary, y, time, chunks, links, ends, kind
        )

    transitions = instantiate("recursion.cu", "find_transitions", WARP, dtype, order, reverse)
    launcher.launch(transitions, rows * chunks.per_row, WARP // order, a, time, chunks, links)
    run(chunks, _Pass.PROBE)
    run(chunks, _Pass.REST)
    corrections = DOUBLE_CORRECTIONS if dtype == precise else SINGLE_CORRECTIONS
    for kind in [_Pass.WRITE] + [_Pass.CORRECT] * corrections:
        chunks = _scan(launcher, chunks, links, order, precise)
        run(chunks, kind)
    run(_leftovers(chunks, whole), _Pass.WRITE)


def smooth(
    launcher: Launcher,
    rule: ChunkRule,
    x: Array,
    attack: Array,
    release: Array,
    state: Array,
    y: Array,
) -> None:
    """Fill `y` with the output of the attack/release filter."""
    batch, length, precise = y.shape[:-1], y.shape[-1], wide(y.dtype)
    operands = [strided(array, batch) for array in (x, attack, release, state, y)]
    whole = Chunks(math.prod(batch), 1, length)
    chunks = _cut(launcher, whole, rule(whole.rows, length, 1))
    arithmetic = y.dtype if chunks is whole else precise
    kernel = instantiate("smooth.cu", "smooth_chunks", WARP, y.dtype, arithmetic)
    links = Links() if chunks is whole else _links(launcher, chunks, 1, precise)

    def run(chunks: Chunks) -> None:
        launcher.launch(
            kernel, chunks.rows * chunks.per_row, WARP, *operands, length, chunks, links
        )

    run(chunks)
    if chunks is not whole:
        for _ in range(NEWTON_STEPS):
            chunks = _scan(launcher, chunks, links, 1, precise)
            run(chunks)
        run(_leftovers(chunks, whole))


def _cut(launcher: Launcher, whole: Chunks, length: int) -> Chunks:
    if length >= whole.length:
        return whole
    pending = launcher.empty((whole.rows,), np.dtype(np.int32))
    return Chunks(whole.rows, -(-whole.length // length), length, pending=pending)


def _links(launcher: Launcher, chunks: Chunks, order: int, dtype: np.dtype) -> Links:
    shape = (chunks.rows, chunks.per_row, order)
    return Links(*(launcher.empty(size, dtype) for size in ((*shape, order), shape, shape)))


def _scan(launcher: Launcher, chunks: Chunks, links: Links, order: int, dtype: np.dtype) -> Chunks:
    """Begin the next round, by finding the state that each chunk starts from."""
    chunks = chunks._replace(round=chunks.round + 1)
    kernel = instantiate("scan.cu", "scan_chunks", WARP, dtype, order)
    launcher.launch(kernel, chunks.rows, 1, chunks, links)
    return chunks


def _leftovers(chunks: Chunks, whole: Chunks) -> Chunks:
    """The round that takes each row that is still not accurate in one piece."""
    return whole._replace(round=chunks.round + 1, pending=chunks.pending)
