"""Keeps the memory of large results between calls. Faulting it in anew outlasts the filtering."""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from allpole_backends.numba._layout import Shape

_SMALL_BYTES = 2**17
_LARGEST_HEAP_BYTES = 30 * 2**20
_LARGEST_SPARE_BYTES = 128 * 2**20

spare_blocks: deque[np.ndarray] = deque(maxlen=2)


class _Lease:
    """Owns an array's memory, and offers it again once the array and all its views are gone."""

    def __init__(self, block: np.ndarray, array: np.ndarray) -> None:
        self._block, self._give_back = block, spare_blocks.append
        self.__array_interface__ = array.__array_interface__

    def __del__(self) -> None:
        self._give_back(self._block)


def allocator_for(size_bytes: int) -> Callable[[Shape, np.dtype], np.ndarray]:
    """Return a stand-in for `np.empty`, under which results up to this size keep their memory."""
    if size_bytes >= _SMALL_BYTES:
        _widen_the_heap()
    return _recycled if size_bytes > _LARGEST_HEAP_BYTES else np.empty


@functools.cache
def _widen_the_heap() -> None:
    # Until glibc has freed one large block, it hands results of a megabyte or so back to the system
    # after every call. This block is never touched.
    np.empty(_LARGEST_HEAP_BYTES, np.uint8)


def _recycled(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`, for sizes that may be beyond what the allocator itself keeps."""
    size_bytes = dtype.itemsize * math.prod(shape)
    if not _LARGEST_HEAP_BYTES < size_bytes <= _LARGEST_SPARE_BYTES:
        return np.empty(shape, dtype)
    block = _take_block(size_bytes)
    return np.asarray(_Lease(block, block[:size_bytes].view(dtype).reshape(shape)))


def _take_block(size_bytes: int) -> np.ndarray:
    with contextlib.suppress(IndexError):  # Another thread took the last.
        for _ in range(len(spare_blocks)):
            block = spare_blocks.popleft()
            if size_bytes <= block.size <= 1.25 * size_bytes:
                return block
            spare_blocks.append(block)
    return np.empty(size_bytes, np.uint8)
