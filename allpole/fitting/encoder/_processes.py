"""The processes that `torchrun` starts to train one encoder, or a single process without it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, distributed


class Team(NamedTuple):
    """This process's place among `size`."""

    rank: int = 0
    size: int = 1

    def share(self) -> slice:
        """Return the rows of a batch that this process works on."""
        return slice(self.rank, None, self.size)

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor with its sum over all processes."""
        if self.size > 1:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
            distributed.all_reduce(flat)
            torch.nn.utils.vector_to_parameters(flat, tensors)

    def follow_first(self, tensors: Sequence[Tensor]) -> None:
        """Give every process the values that the first has."""
        if self.size > 1:
            for tensor in tensors:
                distributed.broadcast(tensor.detach(), 0)


@contextmanager
def join_team() -> Iterator[Team]:
    """Use the caller's process group, or else make one if `torchrun` started this process."""
    is_ours = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _has_group()
    if is_ours:
        distributed.init_process_group()
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size()) if _has_group() else Team()
    finally:
        if is_ours:
            distributed.destroy_process_group()


def _has_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()
