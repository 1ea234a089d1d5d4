"""Runs the CUDA kernels on the CPU, compiled by g++ and driven by the backend's own launch code."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import allpole_backends.cupy
from allpole_backends.cupy._backend import KernelBackend
from allpole_backends.cupy._kernels import source
from allpole_backends.cupy._launcher import Launcher
from allpole_backends.cupy._recursion import chunk_length
from allpole_backends.cupy._verdicts import Devices

MISSING = None if sys.platform == "linux" and shutil.which("g++") else "needs g++ on Linux"

FOLDER = Path(allpole_backends.cupy.__file__).parent
FILES = sorted(path.name for path in FOLDER.glob("*.cu"))

_HERE = Path(__file__).parent
# -Wconversion refuses any silent narrowing of an index to 32 bits.
_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-pipe", "-ffp-contract=off", "-fcf-protection=none"]
_WARNINGS = [
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wno-sign-conversion",
    "-Wno-unknown-pragmas",
    "-Werror",
]
_PLAIN = ("-Og",)
SANITIZED = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


@functools.cache
def _build_folder():
    folder = tempfile.mkdtemp(prefix="allpole-harness-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _build(text, flags, mode=ctypes.RTLD_LOCAL):
    library = _build_folder() / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()}.so"
    command = ["g++", *_FLAGS, *flags, f"-I{_HERE}", "-xc++", "-", "-xnone", "-o", library]
    # The sanitizer that is preloaded for the kernels would slow the compiler down.
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    result = subprocess.run(command, input=text, text=True, capture_output=True, env=environment)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return ctypes.PyDLL(library, mode)  # Keeps the GIL: one grid runs at a time.


@functools.cache
def _scheduler():
    run_grid = _build('#include "blocks.cpp"', ("-O2",), ctypes.RTLD_GLOBAL).run_grid
    run_grid.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2 + [ctypes.c_bool]
    run_grid.restype = ctypes.c_bool
    return run_grid


@functools.cache
def _compile(code, expression, flags):
    """Return a kernel's entry point and the sizes of its parameters."""
    _scheduler()
    # AddressSanitizer guards shared memory only if it has internal linkage.
    library = _build(
        f'#include "cuda_on_cpu.h"\nnamespace {{\n{code}\n}}\n'
        f"using Chosen = Entry<{expression}>;\n"
        'extern "C" { auto entry = Chosen::thread; auto sizes = Chosen::sizes; }',
        (*flags, *_WARNINGS),
    )
    sizes = ctypes.POINTER(ctypes.c_longlong).in_dll(library, "sizes")
    return ctypes.c_void_p.in_dll(library, "entry"), list(itertools.takewhile(bool, sizes))


class CpuLauncher(Launcher):
    max_blocks = 3
    """So few that the kernels' loops over the grid run too."""

    def __init__(self, *, backwards=False, flags=_PLAIN, read_source=source):
        self.backwards, self.flags, self.read_source = backwards, flags, read_source

    def build(self):
        """What tells this launcher's kernels from another's."""
        return type(self).__qualname__, *map(self.read_source, FILES)

    def device_of(self, array):
        return contextlib.nullcontext()

    def empty(self, shape, dtype):
        array = np.empty(shape, dtype)
        array.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, to show any read before a write.
        return array

    def address(self, array):
        return array.ctypes.data

    def enqueue(self, kernel, blocks, arguments):
        entry, sizes = _compile(self.read_source(kernel.file), kernel.expression, self.flags)
        values = [np.asarray(argument) for argument in arguments]
        assert [value.nbytes for value in values] == sizes, kernel
        assert sum(sizes) <= 4096, "CUDA's limit on a kernel's parameters"
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        met = _scheduler()(entry, pointers, blocks, kernel.threads, self.backwards)
        assert met, f"the threads of {kernel.expression} diverged at a barrier"


class RecordingLauncher(CpuLauncher):
    """Notes each launch and allocation, and runs kernels only if asked to."""

    def __init__(self, *, run):
        super().__init__()
        self.run, self.kernels, self.arrays = run, [], []

    def empty(self, shape, dtype):
        self.arrays.append(super().empty(shape, dtype) if self.run else np.empty(shape, dtype))
        return self.arrays[-1]

    def enqueue(self, kernel, blocks, arguments):
        self.kernels.append(kernel)
        if self.run:
            super().enqueue(kernel, blocks, arguments)

    def last_rounds(self):
        """For each row of the latest chunked call, the last round that it took part in."""
        return next(array for array in reversed(self.arrays) if array.dtype == np.int32)


def defined_kernels():
    """The name of every `__global__` function in the source."""
    text = "".join((FOLDER / file).read_text() for file in FILES)
    names = re.findall(r"__global__ void __launch_bounds__\(.+\)\s+(\w+)", text)
    assert len(names) == text.count("__global__")
    return set(names)


def whole_rows(rows, length, order):
    """The chunk rule that forces the batch path."""
    return length


def short_chunks(rows, length, order):
    """A chunk rule that cuts up every signal of two samples or more, and seldom evenly."""
    return max(1, round(length**0.5) - 1)


class CpuDevices(Devices):
    """Every index is the CPU. Passes are kept on disk only if there is a folder."""

    def __init__(self, launcher, folder=None):
        self._launcher, self._folder = launcher, folder

    def build(self, index):
        # With the folder, a test that has its own also has its own verdicts in this process.
        return index, self._folder, self._launcher.build()

    def isolated(self, index):
        return contextlib.nullcontext()

    def folder(self):
        return self._folder


class HarnessBackend(KernelBackend):
    library = "numpy"

    def __init__(self, rule=chunk_length, launcher=None, folder=None):
        launcher = launcher or CpuLauncher()
        super().__init__(launcher, CpuDevices(launcher, folder), rule)

    def unavailable_reason(self):
        return MISSING

    def from_numpy(self, array):
        return array

    def to_numpy(self, array):
        return array
