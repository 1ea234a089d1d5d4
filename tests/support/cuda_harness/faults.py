"""Harness backends that check their device as the CuPy backend does, with and without a fault.

`CheckedBackend()` passes. `CheckedBackend("sequential forward")` fails, as does any key of
`FAULTS`, and really computes wrong values on that path.
"""

from typing import NamedTuple

from allpole_backends.cupy._kernels import source
from support.cuda_harness import MISSING, CpuLauncher, HarnessBackend


class Fault(NamedTuple):
    kernel: str
    """Only instantiations that start so are edited, which leaves few to compile again."""
    old: str
    new: str


def _both_ways(path, kernel, old, new):
    directions = {"forward": "false", "adjoint": "true"}
    return {f"{path} {way}": Fault(kernel + flag, old, new) for way, flag in directions.items()}


def _flushing(assignment, name):
    return assignment, f"{assignment}; if (fabs({name}) < 0x1p-126) {name} = 0"


_SEQUENTIAL, _CHUNKED = "run_chunks<Single, Single, 2, ", "run_chunks<Single, double, 2, "
_COMPLEX = "run_chunks<Complex<double>, Complex<double>, 2, "
_SEAM_CHECK = "jump - allowed <= 0 && allowed - allowed == 0"

# By the path that the check should name.
FAULTS = {
    "sequential forward": Fault(_SEQUENTIAL + "false", "(-taps[0], state", "(taps[0], state"),
    "sequential adjoint": Fault(_SEQUENTIAL + "true", "output, state[i + 1])", "output, W{})"),
    "chunked scan forward": Fault("scan_chunks<double, 2", "[i * M + entry]", "[i * M]"),
    "chunked scan adjoint": Fault("find_transitions<Single, 2, true", "? 1.0 :", "? 0.5 :"),
    **_both_ways(
        "subnormal sequential",
        _SEQUENTIAL,
        *_flushing("fmaf(u.value, v.value, w.value)", "w.value"),
    ),
    **_both_ways("subnormal chunked", _CHUNKED, *_flushing("r = value", "r")),
    **_both_ways("chunks at rest", _CHUNKED, "other[i]) == 0", "other[i]) < 0"),
    **_both_ways("sequential rerun", _CHUNKED, _SEAM_CHECK, "!(jump > allowed)"),
    **_both_ways("corrections", _COMPLEX, "output + convert", "-output + convert"),
    "high order forward": Fault("high_order_forward", "i < order;", "i < order - 1;"),
    "high order adjoint": Fault("high_order_adjoint", "n >= 0; --n", "n > 0; --n"),
    "taps forward": Fault("fir<", "i <= order;", "i < order;"),
    "taps adjoint": Fault("fir_transposed", "source + order + 1", "source + order"),
    "coefficient gradient": Fault("correlate<Single, Single", "centre - time.hop :", "centre :"),
    "shared coefficient gradient": Fault("add_parts", "part < parts;", "part < parts - 1;"),
    "tangent": Fault("tangent_drive", "outputs[n - 1 - i]", "outputs[n - i]"),
    "sequential smooth": Fault(
        "smooth_chunks<Single, Single", "falling : rising", "rising : falling"
    ),
    "chunked smooth": Fault("smooth_chunks<Single, double", "(-slope, start", "(slope, start"),
    "smooth adjoint": Fault("smooth_slopes", "= input < previous", "= previous < input"),
}


class FaultyLauncher(CpuLauncher):
    def __init__(self, fault):
        super().__init__(read_source=lambda file: source(file).replace(fault.old, fault.new))
        self._fault = fault

    def build(self):
        return self._fault

    def enqueue(self, kernel, blocks, arguments):
        launcher = super() if kernel.expression.startswith(self._fault.kernel) else CpuLauncher()
        launcher.enqueue(kernel, blocks, arguments)


class CheckedBackend(HarnessBackend):
    """`folder` keeps passes on disk. Device 0 counts as the current one."""

    def __init__(self, fault=None, folder=None):
        super().__init__(launcher=fault and FaultyLauncher(FAULTS[fault]), folder=folder)

    def unavailable_reason(self):
        return MISSING or self.device_fault(0)
