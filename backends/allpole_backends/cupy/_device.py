"""Every call that the backend makes to CuPy."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import cupy
import numpy as np

from allpole.protocol import Array
from allpole_backends.cupy._kernels import OPTIONS, Kernel, source
from allpole_backends.cupy._launcher import Launcher

_PROBE = 'extern "C" __global__ void probe() {}'


class CupyLauncher(Launcher):
    """Uses CuPy's current stream and allocator, which reuses memory only on the same stream."""

    def device_of(self, array: Array) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(array.data.device_id)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return cupy.empty(shape, dtype)

    def address(self, array: Array) -> int:
        return array.data.ptr

    def enqueue(self, kernel: Kernel, blocks: int, arguments: tuple[Any, ...]) -> None:
        function = _compile(kernel, cupy.cuda.runtime.getDevice())
        function((blocks,), (kernel.threads,), arguments)


@functools.cache
def _compile(kernel: Kernel, device_id: int) -> Any:
    """Compile for the current device, which `device_id` names for the cache's sake."""
    module = cupy.RawModule(
        code=source(kernel.file), options=OPTIONS, name_expressions=(kernel.expression,)
    )
    return module.get_function(kernel.expression)


def unavailable_reason() -> str | None:
    mend = "check the GPU and its driver with nvidia-smi, or choose a CPU backend"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return f"CuPy finds no device; {mend}"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return f"CuPy finds no device ({error}); {mend}"
    try:
        cupy.cuda.nvrtc.getVersion()
        # CuPy looks for CUDA's headers whenever it compiles, even for source that includes none.
        cupy.RawModule(code=_PROBE, options=OPTIONS).get_function("probe")
    except Exception as error:  # Its type depends on what is missing, and on how CuPy searched.
        major = cupy.cuda.runtime.runtimeGetVersion() // 1000
        return (
            f"CuPy cannot compile, which takes NVRTC and CUDA's headers "
            f"({' '.join(str(error).split())}); "
            f'install the CUDA toolkit, or run pip install "cupy-cuda{major}x[ctk]"'
        )
    return None
