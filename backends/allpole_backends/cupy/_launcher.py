"""All that the launch code asks of a device. The tests supply a CPU in its place."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from allpole.protocol import Array
from allpole_backends.cupy._kernels import Kernel
from allpole_backends.cupy._operands import pack


class Launcher(ABC):
    max_blocks = 2**31 - 1
    """CUDA's limit on a grid. The kernels loop over any work that is left."""

    @abstractmethod
    def device_of(self, array: Array) -> AbstractContextManager[Any]:
        """Make the array's device the current one, for the other methods to use."""

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Allocate a C-contiguous array. It may be dropped while kernels that use it are queued."""

    @abstractmethod
    def address(self, array: Array) -> int:
        """Return the address of the array's first element."""

    @abstractmethod
    def enqueue(self, kernel: Kernel, blocks: int, arguments: tuple[Any, ...]) -> None:
        """Queue a kernel on the current stream, compiling it first if need be."""

    def launch(self, kernel: Kernel, items: int, per_block: int, *arguments: Any) -> None:
        """Queue a kernel for `items` pieces of work, of which a block takes `per_block`."""
        if items:
            blocks = min(-(-items // per_block), self.max_blocks)
            self.enqueue(kernel, blocks, tuple(pack(value, self.address) for value in arguments))
