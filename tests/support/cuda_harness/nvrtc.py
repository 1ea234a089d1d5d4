"""Compiles kernels for a real GPU, which NVRTC can do on a machine that has none."""

import re
from typing import NamedTuple

from allpole_backends.cupy._kernels import OPTIONS, source

# CuPy adds these to a module's own options.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Usage(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


def compile_kernel(kernel, architecture):
    """Return the kernel's `Usage` and its PTX. Warnings count as errors."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(kernel.file), kernel.file, (), ())
    try:
        nvrtc.addNameExpression(program, kernel.expression)
        options = (*OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v")
        try:
            nvrtc.compileProgram(program, options)
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
        assert nvrtc.getLoweredName(program, kernel.expression) in log
        assert "warning" not in log, log
    finally:
        nvrtc.destroyProgram(program)

    def total(pattern):
        return sum(map(int, re.findall(pattern, log)))

    assert "spill" in log, log
    patterns = (r"Used (\d+) reg", r"(\d+) bytes smem", r"(\d+) bytes stack", r"(\d+) bytes spill")
    return Usage(*map(total, patterns)), ptx
