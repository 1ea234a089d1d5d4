"""Every call that the backend makes to CuPy."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from allpole.protocol import Array
from allpole_backends.cupy._kernels import OPTIONS, Kernel, source
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._verdicts import Devices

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
        function = _compile(kernel, current_index())
        function((blocks,), (kernel.threads,), arguments)


class CupyDevices(Devices):
    def build(self, index: int) -> tuple[object, ...]:
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(index)
        device = (properties[key] for key in ("name", "major", "minor"))
        cuda = cupy.cuda.nvrtc.getVersion(), runtime.runtimeGetVersion(), runtime.driverGetVersion()
        return runtime.deviceGetPCIBusId(index), *device, cupy.__version__, *cuda

    @contextmanager
    def isolated(self, index: int) -> Iterator[None]:
        # A pool of its own gives its memory back to the driver as soon as it is dropped.
        with cupy.cuda.Device(index), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
            # Leaving a stream's `with` block could forget a stream that the caller chose by `use`.
            callers, own = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
            own.use()
            try:
                yield
            finally:
                callers.use()

    def folder(self) -> Path | None:
        """Beside CuPy's compiled kernels, under the same settings."""
        if os.environ.get("CUPY_CACHE_IN_MEMORY") == "1":
            return None
        cache = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
        return Path(cache, "allpole-passes")


def current_index() -> int:
    return cupy.cuda.runtime.getDevice()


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
