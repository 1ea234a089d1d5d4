"""NVIDIA's compilers accept the kernels. `ALLPOLE_TEST_ALL_KERNELS=1` adds every order up to 8."""

import os
import re
import shutil
import subprocess

import pytest

from allpole_backends.cupy._kernels import OPTIONS, Kernel
from support.cuda_harness import (
    FILES,
    FOLDER,
    HarnessBackend,
    RecordingLauncher,
    defined_kernels,
    short_chunks,
    whole_rows,
)
from support.cuda_harness.comparison import calls
from support.cuda_harness.nvrtc import compile_kernel

TYPES = ("float32", "float64", "complex64", "complex128")

# Order 8 needs the most registers of those that must not spill; 16 and 32, the most shared memory.
VARIANTS = [(dtype, 8) for dtype in TYPES] + [("float32", 1), ("float64", 32), ("complex128", 16)]
if os.environ.get("ALLPOLE_TEST_ALL_KERNELS"):
    VARIANTS += [(dtype, order) for dtype in TYPES for order in range(1, 8)]


def _requested(dtype, order):
    """The kernels that the backend asks for, on both paths, with sums in one part and in many."""
    launcher = RecordingLauncher(run=False)
    found = calls(dtype, order, (1,), 9) + calls(dtype, order, (64,), 9, frames=1, shared=(0,))
    for rule in (whole_rows, short_chunks):
        for method, arguments in found:
            getattr(HarnessBackend(rule, launcher), method)(*arguments)
    return launcher.kernels


def _lowest_orders():
    orders = {}
    for dtype, order in sorted(VARIANTS + [(dtype, 33) for dtype in TYPES], key=lambda v: v[1]):
        for kernel in _requested(dtype, order):
            orders.setdefault(kernel, order)
    return orders


KERNELS = _lowest_orders()


@pytest.fixture(scope="module")
def architectures():
    cupy = pytest.importorskip("cupy", reason="needs CuPy")
    try:
        supported = cupy.cuda.nvrtc.getSupportedArchs()
    except Exception as error:
        pytest.skip(f"needs NVRTC: {error}")
    return {"oldest": min(supported), "newest": max(supported)}


def test_every_kernel_is_asked_for():
    assert defined_kernels() == {kernel.expression.partition("<")[0] for kernel in KERNELS}


def test_cupys_options_would_flush_a_plain_float(architectures):
    for number, flushes in [("float", True), ("Single", False)]:
        kernel = Kernel("taps.cu", f"add_parts<{number}>", 256)
        assert (".ftz" in compile_kernel(kernel, architectures["oldest"])[1]) == flushes


@pytest.mark.slow
@pytest.mark.parametrize("age", ["oldest", "newest"])
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.expression)
def test_nvrtc(architectures, kernel, age):
    usage, ptx = compile_kernel(kernel, architectures[age])
    assert usage.registers > 0
    assert usage.shared_bytes <= 48 * 1024
    assert re.search(rf"\.maxntid {kernel.threads}\b", ptx)
    assert ".ftz" not in ptx, "subnormal numbers would be flushed to zero"
    if kernel.file == "high_order.cu":
        assert "ld.global.nc" not in ptx, "the read-only cache would miss the block's own writes"
    if KERNELS[kernel] <= 8 or kernel.file == "high_order.cu":
        assert (usage.spilled_bytes, usage.stack_bytes) == (0, 0)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("file", FILES)
def test_nvcc_compiles_each_file_by_itself(file, tmp_path):
    kernels = {
        k.expression for k in _requested("float32", 2) + _requested("float32", 33) if k.file == file
    }
    addresses = ", ".join(f"reinterpret_cast<void*>({kernel})" for kernel in sorted(kernels))
    unit = tmp_path / "unit.cu"
    unit.write_text(f'#include "{FOLDER / file}"\nvoid* kernels[] = {{{addresses}}};\n')
    command = [
        "nvcc",
        *OPTIONS,
        "--Werror=all-warnings",
        "--ptx",
        unit,
        "-o",
        tmp_path / "unit.ptx",
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "unit.ptx").read_text().count(".entry") == len(kernels) > 0
