"""Runs an effect over a signal of any length, as a host would."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch

from allpole.models._model import Effect


def stream(
    effect: Effect, blocks: Iterable[np.ndarray], sample_rate: float
) -> Iterator[np.ndarray]:
    """Yield the output for `(..., T)` blocks, moved by the effect's `offset_samples`.

    The output is as long as the input in all, but its blocks may be cut elsewhere.
    """
    offset = effect._offset_at(sample_rate)
    to_skip, state, waiting = max(-offset, 0), None, None
    for block in _padded(blocks, to_skip):
        with torch.no_grad(), _one_thread():
            output, state = effect(
                torch.from_numpy(block), state=state, return_state=True, sample_rate=sample_rate
            )
        if waiting is None:
            waiting = np.zeros((*block.shape[:-1], max(offset, 0)), block.dtype)
        waiting = np.concatenate([waiting, output.numpy()[..., to_skip:]], axis=-1)
        to_skip = max(to_skip - block.shape[-1], 0)
        yield waiting[..., : block.shape[-1]]
        waiting = waiting[..., block.shape[-1] :]


@contextmanager
def _one_thread() -> Iterator[None]:
    """A block is too small to share out: on a busy machine, threads make it three times slower."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _padded(blocks: Iterable[np.ndarray], samples: int) -> Iterator[np.ndarray]:
    block = None
    for block in blocks:
        yield block
    if block is not None and samples:
        yield np.zeros((*block.shape[:-1], samples), block.dtype)
